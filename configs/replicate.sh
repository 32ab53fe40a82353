#!/bin/sh
# Rewrites the tables and figures in results/. It needs `fvi` with the plot extra on the PATH.
# Runs that are already in results/runs are reused; JOBS sets the number of processes.
set -eu
cd "$(dirname "$0")/.."

# table OUTPUT CONFIG [OPTION...]: the file changes only once the sweep has succeeded.
table() {
    output=results/$1.md config=configs/papers/$2.yaml
    shift 2
    echo "$output" >&2
    fvi sweep "$config" --jobs "${JOBS:-2}" --format markdown --quiet "$@" >"$output.new"
    mv "$output.new" "$output"
}

# figure NAME [OPTION...]
figure() {
    name=$1
    shift
    fvi plot "configs/papers/$name.yaml" --output "results/$name.png" --quiet "$@" >&2
}

figure proved_error --brief --quantity value_error

for model in growth storage; do
    table "approximators_$model" "approximators_$model"
    table "stachurski_$model" "approximators_$model" --bound theorem_5.1 --bound theorem_5.2
    figure "approximators_$model" --quantity value_error --quantity value_loss
done

for model in cycle storage; do
    table "smooth_$model" "smooth_$model" --brief --column value_error_estimate --column action_error_estimate --column seconds
done

table aiyagari_table aiyagari_table --no-bounds

table policy_error policy_error --bound policy_main --bound policy_a_priori --bound policy_remark
figure policy_error --quantity policy_error

table hinderer_table_2 hinderer_table_2 --values
table hinderer_table_3 hinderer_tables_3_4 --bound "(4.13)" --bound "(4.24)" --bound "(5.10)" --bound "(5.12)" --bound "(5.18)"
table hinderer_table_4 hinderer_tables_3_4 --bound "(6.6)" --bound "(6.8)" --bound "(6.9)"

table sampling_draws sampling_draws --summary --column sampling_error_actual --column sampling_error_bound
figure sampling_draws --quantity sampling_error

table rust_points rust_points --summary --brief
figure rust_points --brief --quantity value_error
table rust_dimension rust_dimension --summary --brief
figure rust_dimension --brief --quantity value_error --quantity effective_sample_size
table rust_multigrid rust_multigrid --brief --column iterations --column passes --column value_error_bound --column seconds
