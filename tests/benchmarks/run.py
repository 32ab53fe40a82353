"""Measures fvi beside its peers. It needs the `bench` extra:

    python tests/benchmarks/run.py [SECTION_OR_WORKLOAD ...]

Every figure comes from a process of its own. The sections are peers, engines, scaling, kernels and targets.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from workloads import WORKLOADS

HERE = Path(__file__).parent
FVI = [sys.executable, "-m", "fvi_cli"]
SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)
WARM = FOLDER / "warm"


def timed(command, cache=WARM, **environment):
    """Seconds, peak megabytes, and the output read as JSON."""
    environment = (
        os.environ | {"FVI_CACHE_DIR": str(cache / "fvi"), "NUMBA_CACHE_DIR": str(cache / "numba")} | environment
    )
    if "peer" not in command:
        del environment["NUMBA_CACHE_DIR"]
    launcher = [sys.executable, "-S", str(HERE / "launch.py"), *map(str, command)]
    done = subprocess.run(launcher, env=environment, cwd=FOLDER, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr}")
    *output, measures = done.stdout.splitlines()
    return *json.loads(measures), json.loads("\n".join(output) or "null")


def child(*arguments, **options):
    return timed([sys.executable, HERE / "child.py", *arguments], **options)


def cold():
    return Path(tempfile.mkdtemp(dir=FOLDER))


def written(config):
    (path := Path(tempfile.mkstemp(".yaml", dir=FOLDER)[1])).write_text(json.dumps(config))
    return path


def solve(config, engine="auto", **options):
    return timed(
        [*FVI, "solve", config, "--no-save", "--format", "json", "--set", f"solver.engine={engine}"], **options
    )


def fastest(measure, times=3):
    return min((measure() for _ in range(times)), key=lambda found: found[0])


def table(*columns):
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def line(*cells):
    print(
        "|",
        " | ".join(
            f"{x:.3g}" if isinstance(x, float) and x < 1000 else f"{x:,.0f}" if isinstance(x, float) else x
            for x in cells
        ),
        "|",
        flush=True,
    )


def peers(names):
    table(
        "workload", "program", "warm solve (s)", "ratio", "target", "process, cold (s)", "process, warm (s)", "peak MB"
    )
    for name in names:
        work = WORKLOADS[name](FOLDER)
        config = written(work.config)
        ours = child("fvi", config, "compiled", work.answer, 5)[2]
        first, (whole, memory, _) = solve(config, cache=cold())[0], fastest(lambda config=config: solve(config))
        line(name, "fvi", ours["seconds"], "", "", first, whole, memory)
        for peer, tolerance in work.peers.items():
            if peer == "array":
                theirs, first = child("fvi", config, "array", work.answer, 2)[2], ""
                whole, memory, _ = solve(config, "array")
            else:
                theirs = child("peer", peer, work.inputs, 3)[2]
                first, (whole, memory, _) = (
                    child("peer", peer, work.inputs, 0, cache=cold())[0],
                    child("peer", peer, work.inputs, 0),
                )
            if not (apart := np.abs(np.subtract(ours["answer"], theirs["answer"])).max()) <= tolerance:
                sys.exit(f"{name}: fvi and {peer} differ by {apart:.2g}")
            line("", peer, theirs["seconds"], theirs["seconds"] / ours["seconds"], work.target, first, whole, memory)


def engines(names):
    table("workload", "array (s)", "compiled, cold", "auto, cold", "ratio", "compiled, warm", "auto, warm", "ratio")
    for name in names:
        config = written(WORKLOADS[name](FOLDER).config)
        array = fastest(lambda config=config: solve(config, "array"))[0]
        first = [fastest(lambda config=config, e=e: solve(config, e, cache=cold()), 2)[0] for e in ("compiled", "auto")]
        again = [fastest(lambda config=config, e=e: solve(config, e))[0] for e in ("compiled", "auto")]
        line(name, array, *first, first[1] / min(array, first[0]), *again, again[1] / min(array, again[0]))


def scaling(names):
    table("workload", "solve (s)", "at ten times", "ratio", "peak MB", "at ten times")
    for name in (name for name in names if name != "drift"):
        small, large = (
            child("fvi", written(WORKLOADS[name](FOLDER, scale).config), "compiled", "value", 2) for scale in (1, 10)
        )
        line(
            name,
            small[2]["seconds"],
            large[2]["seconds"],
            large[2]["seconds"] / small[2]["seconds"],
            small[1],
            large[1],
        )
    table("input", "load (s)", "at ten times", "ratio", "peak MB", "at ten times")
    for kind, size in (("csv", 100_000), ("yaml", 20_000)):
        small, large = (child("read", kind, size * scale) for scale in (1, 10))
        line(f"{kind}, {size:,} entries", small[2], large[2], large[2] / small[2], small[1], large[1])


def kernels(names):
    table("kernel", "measured")
    for name, figure in child("kernels", written(WORKLOADS["random_mdp"](FOLDER).config))[2].items():
        line(name, figure)


def targets(names):
    table("what", "measured", "target")
    ours, theirs = (
        fastest(lambda: timed([*FVI, "solve", "toymaker", "--format", "json"]), 7),
        fastest(lambda: timed([sys.executable, "-c", "import quantecon"]), 7),
    )
    line(
        "`fvi solve toymaker` over `import quantecon`",
        f"{ours[0]:.2f} s / {theirs[0]:.2f} s = {ours[0] / theirs[0]:.2f}",
        "0.5",
    )
    baseline, config = (
        child("peer", "growth", WORKLOADS["growth"](FOLDER).inputs, 1)[2]["seconds"],
        written({"model": "growth", "accuracy": 1e-6}),
    )
    first, proved = solve(config, cache=cold())[0], fastest(lambda: solve(config))[0]
    line(
        "`growth` to a proved 1e-6, whole process, over the baseline's warm solve",
        f"{proved:.1f} s ({first:.1f} s cold) / {baseline:.1f} s = {proved / baseline:.2f}",
        "1, aim 0.2",
    )
    seconds, memory, _ = solve(written({"model": "storage_correlated", "approximator": {"nodes": 1000}}))
    line("1,000 x 1,000 nodes", f"{seconds:.1f} s, {memory:,.0f} MB", "2,000 MB")
    seconds, memory, _ = solve("growth_grid")
    line("`growth_grid`, 1.6e9 pairs", f"{seconds:.1f} s, {memory:,.0f} MB", "1,000 MB")
    work = WORKLOADS["random_mdp"](FOLDER, 10)
    (seconds, memory, _), size = solve(written(work.config)), os.path.getsize(work.inputs) / 1e6
    line(
        "1,000,000 x 10 x 10 table, memory over its arrays",
        f"{seconds:.1f} s, {memory:,.0f} MB / {size:,.0f} MB = {memory / size:.2f}",
        "3",
    )
    seconds, memory, _ = solve(written(WORKLOADS["drift"](FOLDER, 4).config))
    line("`self`, 8 dimensions, 32,768 points", f"{seconds:.1f} s, {memory:,.0f} MB", "4,000 MB")
    sweep = {
        "model": "growth",
        "solver": {"engine": "compiled"},
        "sweep": {"parameters.beta": np.linspace(0.8, 0.97, 200).tolist()},
    }
    command, cache = [*FVI, "sweep", written(sweep), "--no-save", "--format", "json", "--jobs"], cold()
    timed([*command, 2], cache=cache)
    line("kernels that a 200-run sweep compiles", str(len(list(cache.glob("fvi/*/checksum")))), "1")
    one, two = timed([*command, 1], cache=cache, FVI_THREADS="1")[0], timed([*command, 2], cache=cache)[0]
    line("that sweep, one job over two", f"{one:.1f} s / {two:.1f} s = {one / two:.2f}", "1.6")
    whole, share = fastest(lambda: solve("growth"))[0], child("certificate")[2]
    line(
        "the certificate in a default `fvi solve growth`",
        f"{share * 1000:.0f} ms of {whole:.2f} s = {share / whole:.0%}",
        "",
    )


if __name__ == "__main__":
    sections, wanted, started = [peers, engines, scaling, kernels, targets], sys.argv[1:], time.time()
    if unknown := set(wanted) - set(WORKLOADS) - {section.__name__ for section in sections}:
        sys.exit(f"unknown: {', '.join(unknown)}; the workloads are {', '.join(WORKLOADS)}")
    chosen = [section for section in sections if section.__name__ in wanted]
    for section in chosen or ([peers] if wanted else sections):
        section([name for name in WORKLOADS if name in wanted] or list(WORKLOADS))
    print(f"\n{time.time() - started:.0f} s in all")
