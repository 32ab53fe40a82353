"""Confirm that each term of each proved bound has a test that fails without it.

    python tests/mutations.py                  # every term
    python tests/mutations.py lower-rule sum   # only these

Each mutation removes one term from a temporary copy of the package, and the term's test is run against that copy. The
exit status is 1 if any mutation survives. Add a record here with every new term.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

ROOT = Path(__file__).resolve().parent.parent
PACKAGE = ROOT / "fvi_cli"

# Folders of the package
CONCAVE_PROOF = "error_bounds/certificates/concave/"
CERTIFICATES = "error_bounds/certificates/"
BOX_PROOF = "error_bounds/certificates/boxes/"
KERNEL = BOX_PROOF + "kernel/"
PUBLISHED = "error_bounds/papers/"
OPERATORS = "solvers/operators/"
DRIVERS = "solvers/drivers/"

# Files of tests
CONCAVE = "tests/error_bounds/test_terms_concave.py::"
FINITE = "tests/error_bounds/test_terms_finite.py::"
BOXES = "tests/error_bounds/test_boxes.py::"
ARITHMETIC = "tests/error_bounds/test_box_arithmetic.py::"
ROUNDING = "tests/error_bounds/test_rounding.py::"
DISCOUNTS = "tests/language/test_discounts.py::"
PAPERS = "tests/error_bounds/test_terms_papers.py::"


class Mutation(NamedTuple):
    """Putting `new` for `old` in the package's `file` removes the `term`, and must make the `test` fail."""

    term: str
    file: str
    old: str
    new: str
    test: str


# The change comes first, and its test on the line below.
# fmt: off
MUTATIONS = [
    # The proof by boxes
    Mutation("outward-rounding", KERNEL + "intervals.py", "x * (1 - math.copysign(EPS, x))", "x * 1.0",
             ARITHMETIC + "test_ranges_and_slopes_hold_the_values"),
    Mutation("product-slopes", KERNEL + "slots.py", "direction), range_of_b)", "direction), get(k, b + CENTRE))",
             ARITHMETIC + "test_ranges_and_slopes_hold_the_values"),
    Mutation("chord-slopes", KERNEL + "functions.py", "plus(derivatives, in_inner)", "plus(in_inner, in_inner)",
             ARITHMETIC + "test_ranges_and_slopes_hold_the_values"),
    Mutation("overflow", KERNEL + "functions.py", "if is_ordinary(a) else", "if False else",
             ARITHMETIC + "test_overflow_and_underflow_are_not_taken_as_exact"),
    Mutation("flat-past-the-edge", KERNEL + "interpolant.py", "hull(steepness, (0.0, 0.0))", "steepness",
             ARITHMETIC + "test_the_interpolant_is_flat_past_the_edge"),
    Mutation("cell-slack", KERNEL + "machine.py", "(-error, error))", "(0.0, 0.0))",
             BOXES + "test_the_slack_of_a_shocks_cells"),
    Mutation("cell-deviation", BOX_PROOF + "shock_cells.py", "2 * above + skew", "above + skew",
             ARITHMETIC + "test_cells_bound_their_probabilities_and_moments"),
    Mutation("reward-in-tails", BOX_PROOF + "residuals.py", "allowance += self._reward_in_tails + ", "allowance += ",
             BOXES + "test_a_reward_that_grows_in_the_tail"),
    Mutation("upper-mean", BOX_PROOF + "residuals.py", "f.means.upper if", "f.means.lower if",
             BOXES + "test_the_slack_of_a_shocks_cells"),
    Mutation("lower-mean", BOX_PROOF + "residuals.py", "f.means.lower if", "f.means.upper if",
             BOXES + "test_the_slack_of_a_shocks_cells"),
    Mutation("later-attempts", BOX_PROOF + "residuals.py", "np.maximum(bounds[pending], own.bounds)", "bounds[pending]",
             BOXES + "test_an_infeasible_action_falls_to_another_nodes"),
    Mutation("any-action", BOX_PROOF + "certifier.py", "high = greatest.bound +", "high = -least.seen.least +",
             BOXES + "test_a_peak_that_the_search_misses_is_in_the_interval_and_then_in_the_policy"),
    Mutation("box-terminal", BOX_PROOF + "certifier.py", "summed = [self._terminal()]", "summed = [Residual(0.0, 0.0)]",
             BOXES + "test_the_terminal_value_and_every_period"),
    Mutation("box-offset", BOX_PROOF + "interpolants.py", ") - apart, float(differences.max()) + apart",
             "), float(differences.max())", BOXES + "test_every_approximator_in_two_dimensions"),
    Mutation("mean-taste", BOX_PROOF + "policies.py", "tastes[pieces]))", "2 * tastes[pieces]))",
             BOXES + "test_taste_shocks"),
    # A discount that varies
    Mutation("least-discount-low", "model/recursion.py", "min(residual.low / (1 - least), ", "min(math.inf, ",
             DISCOUNTS + "test_both_ends_of_the_mean_discount_count"),
    Mutation("least-discount-high", "model/recursion.py", "max(residual.high / (1 - least), ", "max(-math.inf, ",
             DISCOUNTS + "test_both_ends_of_the_mean_discount_count"),
    Mutation("discount-rounding", OPERATORS + "rounding.py", "(chances * own + misplaced", "(0 * chances + misplaced",
             DISCOUNTS + "test_the_rounding_of_a_discount_is_allowed_for"),
    Mutation("unlisted-pairs", OPERATORS + "fitted.py", "+= self._listed_pairs.at_the_rest", "+= 0",
             ROUNDING + "test_digits_that_cancel_at_one_pair_of_a_large_model_are_allowed_for"),
    # The concave proof
    Mutation("lower-rule", "integration/brackets.py", "Brackets(lower=at_edges,", "Brackets(lower=at_means,",
             CONCAVE + "test_the_two_rules_enclose_the_integral"),
    Mutation("upper-rule", "integration/brackets.py", "upper=at_means)", "upper=at_edges)",
             CONCAVE + "test_the_two_rules_enclose_the_integral"),
    Mutation("convex-swap", "integration/brackets.py", "if is_convex:", "if False:",
             CONCAVE + "test_the_two_rules_enclose_the_integral"),
    Mutation("lower-rule-used", CONCAVE_PROOF + "step.py", "if lower.rule.points else", "if False else",
             CONCAVE + "test_the_two_rules_enclose_the_integral"),
    Mutation("ceiling-between", CONCAVE_PROOF + "chords.py", "np.maximum(inner, outer)", "np.maximum(top, outer)",
             CONCAVE + "test_a_peak_between_the_actions_tried"),
    Mutation("ceiling-beyond-left", CONCAVE_PROOF + "chords.py", "np.maximum(left, right)", "right",
             CONCAVE + "test_a_peak_beyond_the_actions_tried"),
    Mutation("ceiling-beyond-right", CONCAVE_PROOF + "chords.py", "np.maximum(left, right)", "left",
             CONCAVE + "test_a_peak_beyond_the_actions_tried"),
    Mutation("ceiling-used", CONCAVE_PROOF + "step.py", "rows(most + noise)", "rows(maxima.value + noise)",
             CONCAVE + "test_a_peak_between_the_actions_tried"),
    Mutation("between-checks", CONCAVE_PROOF + "residual.py", "float(over.max())", "float((step.upper - base).max())",
             CONCAVE + "test_a_kink_between_check_points"),
    Mutation("chords-crossing", CONCAVE_PROOF + "chords.py", "np.fmax(at_ends, at_crossing)", "at_ends",
             CONCAVE + "test_a_kink_between_check_points"),
    Mutation("concave-hull", CONCAVE_PROOF + "grid.py", "upper_hull(self.axis, row)", "row",
             CONCAVE + "test_the_certified_function_is_concave"),
    Mutation("monotone-majorant", CONCAVE_PROOF + "grid.py", "if not slope:", "if True:",
             CONCAVE + "test_the_certified_function_is_monotone_behind_a_curved_transition"),
    Mutation("v-above-w", "error_bounds/records.py", "self.offset.high - self.low", "-self.low",
             CONCAVE + "test_the_distance_from_v_to_w"),
    Mutation("v-below-w", "error_bounds/records.py", "self.high - self.offset.low", "self.high",
             CONCAVE + "test_the_distance_from_v_to_w"),
    Mutation("bend-below", CONCAVE_PROOF + "grid.py", " - bend)", ")",
             CONCAVE + "test_a_kernel_bends_to_either_side_of_its_chords"),
    Mutation("bend-above", CONCAVE_PROOF + "grid.py", " + bend)", ")",
             CONCAVE + "test_a_kernel_bends_to_either_side_of_its_chords"),
    Mutation("bend-averager", "approximation/base.py", "return edges, np.abs(", "return edges, 0 * np.abs(",
             CONCAVE + "test_a_kernel_bends_to_either_side_of_its_chords"),
    Mutation("bend-schoenberg", "approximation/schoenberg.py", "np.repeat(largest, _PIECES_PER_CELL)", "0",
             CONCAVE + "test_a_polynomial_bends_below_its_chords"),
    Mutation("bend-chebyshev", "approximation/chebyshev.py", "_FIT_MARGIN * second_derivative", "0",
             CONCAVE + "test_a_polynomial_bends_below_its_chords"),
    Mutation("terminal-high", CONCAVE_PROOF + "residual.py", 'Residual(low, high, {"nodes"',
             'Residual(low, noise, {"nodes"',
             CONCAVE + "test_a_terminal_value_above_its_interpolant"),
    Mutation("terminal-low", CONCAVE_PROOF + "residual.py", "float((exact - base).min())", "0.0",
             CONCAVE + "test_a_terminal_value_below_its_monotone_majorant"),
    Mutation("terminal-noise", CONCAVE_PROOF + "residual.py", "noise = float(np.max(", "noise = 0 * float(np.max(",
             CONCAVE + "test_rounding_in_the_terminal_value"),
    Mutation("drift-low", CERTIFICATES + "residual.py", "self.low + by.low", "self.low",
             CONCAVE + "test_the_drift_of_a_reused_period"),
    Mutation("drift-high", CERTIFICATES + "residual.py", "self.high + by.high", "self.high",
             CONCAVE + "test_the_drift_of_a_reused_period"),
    Mutation("periods-discounted", CERTIFICATES + "residual.py", "later._mapped(recursion.carried, recursion.modulus)",
             "later",
             CONCAVE + "test_periods_add_up_with_discounting"),
    Mutation("periods-for-ever", CONCAVE_PROOF + "proof.py", ".for_ever(self.model.recursion)", "",
             CONCAVE + "test_an_infinite_horizon_repeats_the_residual"),
    Mutation("table-loss", CONCAVE_PROOF + "proof.py", "loss=width + ", "loss=",
             CONCAVE + "test_the_loss_of_the_table"),
    # Its allowances for rounding
    Mutation("noise-low", CONCAVE_PROOF + "step.py", "least - noise", "least",
             CONCAVE + "test_rounding_in_the_reward"),
    Mutation("noise-high", CONCAVE_PROOF + "step.py", "- noise),\n            upper=self.grid.rows(most + noise)",
             "),\n            upper=self.grid.rows(most)",
             CONCAVE + "test_rounding_in_a_limit_of_the_action"),
    Mutation("reward", CONCAVE_PROOF + "allowance.py", "return reward + ", "return ",
             CONCAVE + "test_rounding_in_the_reward"),
    Mutation("reward-neighbours", CONCAVE_PROOF + "step.py", "for way in (-1, 0, 1)", "for way in (0,)",
             CONCAVE + "test_rounding_at_the_actions_beside_the_best"),
    Mutation("sum", CONCAVE_PROOF + "allowance.py", "EPS * operations", "0",
             CONCAVE + "test_rounding_in_the_sum"),
    Mutation("sum-length", CONCAVE_PROOF + "allowance.py", "len(rule) / 2", "0",
             CONCAVE + "test_the_allowance_for_the_sum_grows_with_its_terms"),
    Mutation("next-state", CONCAVE_PROOF + "allowance.py", "(distance + worst)", "distance",
             CONCAVE + "test_rounding_in_the_next_state"),
    Mutation("next-state-outside", CONCAVE_PROOF + "allowance.py", "sum(beyond for", "sum(0 for",
             CONCAVE + "test_the_allowance_covers_a_next_state_just_out_of_range"),
    Mutation("locating", CONCAVE_PROOF + "allowance.py", "(LOCATING_ERROR + 8 * EPS)", "0",
             CONCAVE + "test_the_allowance_covers_finding_the_cell"),
    Mutation("action-min", CONCAVE_PROOF + "allowance.py", "(control.low, control.high)", "(control.high,)",
             CONCAVE + "test_rounding_in_a_limit_of_the_action"),
    Mutation("action-max", CONCAVE_PROOF + "allowance.py", "(control.low, control.high)", "(control.low,)",
             CONCAVE + "test_rounding_in_a_limit_of_the_action"),
    Mutation("limit-next-value", CONCAVE_PROOF + "allowance.py", "reward + later", "reward",
             CONCAVE + "test_rounding_in_a_limit_reaches_the_next_value"),
    Mutation("feasible", CONCAVE_PROOF + "allowance.py", "self._condition_shifts(node, actions)", "0",
             CONCAVE + "test_rounding_in_feasible"),
    Mutation("feasible-tie", CONCAVE_PROOF + "allowance.py", " + TIE * size", "",
             CONCAVE + "test_rounding_in_feasible"),
    Mutation("rule-means", CONCAVE_PROOF + "allowance.py", " + per_slope * slope", "",
             CONCAVE + "test_rounding_in_the_rules_means"),
    Mutation("rule-masses", CONCAVE_PROOF + "allowance.py", "per_span * extent + per_slope * slope", "0",
             CONCAVE + "test_rounding_in_the_rules_masses_in_a_far_tail"),
    Mutation("rule-masses-finite-shock", OPERATORS + "rounding.py", "law.values}, law.probabilities",
             "law.values[::2]}, law.probabilities[::2]",
             CONCAVE + "test_rounding_in_the_rules_masses_in_a_far_tail"),
    # The finite certificate
    Mutation("finite-m", CERTIFICATES + "finite.py", "(attained - after).min()", "0",
             FINITE + "test_the_least_and_the_greatest_residual"),
    Mutation("finite-M", CERTIFICATES + "finite.py", "(step.values - after).max()", "0",
             FINITE + "test_the_least_and_the_greatest_residual"),
    Mutation("finite-for-ever", CERTIFICATES + "finite.py", ".for_ever(check.recursion)", "",
             FINITE + "test_the_least_and_the_greatest_residual"),
    Mutation("finite-loss", CERTIFICATES + "finite.py", "loss=summed.width,", "loss=0.0,",
             FINITE + "test_the_loss_of_a_policy_that_has_not_seen_the_future"),
    Mutation("finite-discounted", CERTIFICATES + "residual.py", "later._mapped(recursion.carried, recursion.modulus)",
             "later",
             FINITE + "test_the_residuals_of_a_sampled_horizon_add_up_with_discounting"),
    Mutation("finite-rounding-low", CERTIFICATES + "finite.py", ".min()) - allowance", ".min())",
             FINITE + "test_rounding_hides_a_residual"),
    Mutation("finite-rounding-high", CERTIFICATES + "finite.py", ".max()) + allowance", ".max())",
             FINITE + "test_rounding_hides_a_residual"),
    Mutation("arithmetic", OPERATORS + "base.py", "return EPS * (", "return 0 * (",
             FINITE + "test_rounding_in_the_arithmetic_of_a_horizon"),
    Mutation("arithmetic-length", OPERATORS + "base.py", "(self.terms + 3)", "3",
             FINITE + "test_the_allowance_for_a_mean_grows_with_its_terms"),
    Mutation("finite-reward", OPERATORS + "rounding.py", "model.rounding(model.reward, values) + ", "",
             FINITE + "test_rounding_in_the_reward"),
    Mutation("reward-tabulated", OPERATORS + "tabular.py", " + float(excess.max())", "",
             FINITE + "test_rounding_in_the_reward"),
    Mutation("reward-slight", OPERATORS + "tabular.py", "arithmetic + largest", "arithmetic",
             FINITE + "test_slight_rounding_in_the_reward"),
    Mutation("reward-untabulated", OPERATORS + "fitted.py", "errors.in_value(later_span)",
             "(errors.probability * later_span)",
             FINITE + "test_rounding_in_the_reward_of_a_pair_that_is_not_listed"),
    Mutation("reward-seems-worse", OPERATORS + "tabular.py", "excess.max()", "excess[step.policy].max()",
             FINITE + "test_rounding_in_the_reward_of_an_action_that_only_seems_worse"),
    Mutation("reward-listed-pairs", OPERATORS + "fitted.py", "if len(suspects.owners):", "if False:",
             FINITE + "test_rounding_in_the_reward_of_an_action_that_only_seems_worse"),
    Mutation("product-of-errors", "formulas/rounding.py", " + sizes[0] * sizes[1]", "",
             FINITE + "test_the_product_of_two_errors"),
    Mutation("decimal-constant", "formulas/rounding.py", " or not is_exactly_a_double(node.value)", "",
             FINITE + "test_the_conversion_of_a_decimal_constant"),
    Mutation("folded-constant", "formulas/rounding.py", "node.digits or ", "",
             FINITE + "test_the_conversion_of_a_constant_that_rounds_to_a_whole_number"),
    Mutation("decimal-grid", "model/model.py", "EPS * np.abs(values[name])", "0.0",
             FINITE + "test_the_conversion_of_a_decimal_grid_point"),
    Mutation("probability-tabulated", OPERATORS + "tabular.py", "exposure(self.recursion, v)", "0.0",
             FINITE + "test_rounding_in_a_probability"),
    Mutation("probability-untabulated", OPERATORS + "fitted.py", "errors.in_value(later_span)", "errors.reward",
             FINITE + "test_rounding_in_a_probability_of_a_pair_that_is_not_listed"),
    Mutation("probability-of-reward", OPERATORS + "rounding.py", " + misplaced * deviations", "",
             FINITE + "test_rounding_in_the_probability_of_a_reward"),
    Mutation("rewards-per-move", "config/model/tables/entries.py", "EPS * sizes", "0 * sizes",
             FINITE + "test_rounding_in_the_mean_of_rewards_per_move"),
    Mutation("poisson-tail", OPERATORS + "rounding.py", "+= tail", "+= 0",
             FINITE + "test_a_poisson_tail_that_was_left_out"),
    Mutation("finite-terminal", DRIVERS + "backward.py", "gap = terminal_rounding(operator)", "gap = 0.0",
             FINITE + "test_rounding_in_the_terminal_value"),
    Mutation("sampled-terminal-low", CERTIFICATES + "finite.py", "(-terminal, terminal,", "(0.0, terminal,",
             FINITE + "test_rounding_in_the_terminal_value_under_a_sampled_rule"),
    Mutation("sampled-terminal-high", CERTIFICATES + "finite.py", "(-terminal, terminal,", "(-terminal, 0.0,",
             FINITE + "test_rounding_in_the_terminal_value_under_a_sampled_rule"),
    Mutation("backward-discounted", DRIVERS + "backward.py", "operator.recursion.modulus * self.gap", "self.gap",
             FINITE + "test_rounding_in_the_terminal_value"),
    Mutation("backward-rounding", DRIVERS + "backward.py", "self.gap + own_rounding", "self.gap",
             FINITE + "test_rounding_in_the_arithmetic_of_a_horizon"),
    Mutation("extrapolation", DRIVERS + "extrapolation.py", "self.high - self.low + ", "",
             FINITE + "test_the_extrapolated_periods"),
    Mutation("extrapolation-stages", DRIVERS + "extrapolation.py", "scaled(inherited, noise)", "0",
             FINITE + "test_extrapolation_carries_on_the_rounding_of_its_stages"),
    Mutation("extrapolation-series", DRIVERS + "extrapolation.py", "* max(high, -low)", "* 0",
             FINITE + "test_rounding_in_the_extrapolations_series"),
    Mutation("extrapolation-auxiliary", DRIVERS + "extrapolation.py", "scaled(geometric(beta, horizon), noise)", "0",
             FINITE + "test_rounding_in_an_extrapolation_by_the_auxiliary_function"),
    # The fixed-point gap
    Mutation("gap", DRIVERS + "stopping.py", "self.modulus * self.residual(change)", "0",
             FINITE + "test_the_gap_of_an_unfinished_iteration"),
    Mutation("gap-shift", DRIVERS + "stopping.py", "(interval.low + interval.high) / 2", "0.0",
             FINITE + "test_the_gap_of_an_unfinished_iteration"),
    Mutation("gap-rounding", "error_bounds/assess.py", '"rounding", rounding', '"rounding", 0.0',
             FINITE + "test_the_gap_of_a_stalled_iteration"),
    # Stachurski
    Mutation("fit-of-w", PUBLISHED + "stachurski.py", "residuals.fit_of_centre.size + ", "",
             PAPERS + "test_the_fit_of_a_value_that_the_certificate_knows"),
    Mutation("fit-width", PUBLISHED + "stachurski.py", "size + width", "size",
             PAPERS + "test_the_fit_of_a_value_with_a_kink_between_nodes"),
    Mutation("fit-of-step", CONCAVE_PROOF + "paper_terms.py", "fit_of_lower.size + ", "",
             PAPERS + "test_the_fit_of_a_value_with_a_kink_between_nodes"),
    Mutation("fit-of-step-band", CONCAVE_PROOF + "paper_terms.py", " + band", "",
             PAPERS + "test_the_fit_of_a_value_with_a_kink_between_nodes"),
    Mutation("fit-of-step-offset", CONCAVE_PROOF + "paper_terms.py", " + _from_w_to_v(proof).width", "",
             PAPERS + "test_the_fit_of_a_step_that_inherits_a_jump"),
    Mutation("step", CONCAVE_PROOF + "paper_terms.py", "norm(node_values - solution.values)", "0.0",
             PAPERS + "test_the_step_of_an_unfinished_iteration"),
    Mutation("integral-over", CONCAVE_PROOF + "paper_terms.py", "stepped - least,", "0,",
             PAPERS + "test_the_integral_under_one_draw"),
    Mutation("integral-under", CONCAVE_PROOF + "paper_terms.py", "most - stepped", "0",
             PAPERS + "test_the_integral_under_one_draw"),
    Mutation("maximiser", CONCAVE_PROOF + "paper_terms.py", "(best - least).max()", "0",
             PAPERS + "test_the_maximiser_under_one_draw"),
    Mutation("theorem-5.1-weight", PUBLISHED + "stachurski.py", "tau.times(2 + 1)", "tau.times(2)",
             PAPERS + "test_the_maximiser_under_one_draw"),
    Mutation("theorem-5.2-weight", PUBLISHED + "stachurski.py", "term.times(2 * periods)", "term.times(periods)",
             PAPERS + "test_the_step_of_an_unfinished_iteration"),
    Mutation("greedy-loss-maximiser", "error_bounds/assess.py", " + maximiser.size", "",
             PAPERS + "test_the_maximiser_under_one_draw"),
    Mutation("greedy-loss-stairs", "error_bounds/assess.py", " + other_function + maximiser.size", "",
             PAPERS + "test_the_loss_of_a_policy_that_is_greedy_for_stairs"),
    # Maldonado and Svaiter
    Mutation("policy-4.2-value", PUBLISHED + "maldonado.py", "self.certificate.value_error", "0",
             PAPERS + "test_the_policy_error_that_comes_from_the_value"),
    Mutation("policy-remark-value", PUBLISHED + "maldonado.py", "self.certificate.error_span", "0",
             PAPERS + "test_the_policy_error_that_comes_from_the_value"),
    Mutation("policy-main-value", PUBLISHED + "maldonado.py", "self._error_of_w / eta_1", "0",
             PAPERS + "test_the_value_error_in_the_theorems_about_a_concave_iterate"),
    Mutation("policy-4.1-value", PUBLISHED + "maldonado.py", "self._error_of_w / eta_2", "0",
             PAPERS + "test_the_value_error_in_the_theorems_about_a_concave_iterate"),
    Mutation("policy-table-value", PUBLISHED + "maldonado.py", "self.certificate.width / self._eta", "0",
             PAPERS + "test_the_value_error_in_the_theorems_about_a_concave_iterate"),
    Mutation("policy-remark-maximiser", PUBLISHED + "maldonado.py", "2 * self.tau.size", "self.tau.size",
             PAPERS + "test_the_policy_error_that_comes_from_the_maximiser"),
    Mutation("policy-4.1-maximiser", PUBLISHED + "maldonado.py", "2 * self._tau_for_w", "self._tau_for_w",
             PAPERS + "test_the_policy_error_that_comes_from_the_maximiser"),
    Mutation("policy-main-maximiser", PUBLISHED + "maldonado.py", "self._tau_for_w + ", "",
             PAPERS + "test_the_maximiser_in_the_main_theorem"),
    Mutation("policy-table-maximiser", PUBLISHED + "maldonado.py", "self.certificate.loss", "0",
             PAPERS + "test_the_policy_error_of_the_table"),
    # Koksma
    Mutation("koksma-reward", PUBLISHED + "pal_stachurski.py", "koksma.reward * periods", "koksma.reward",
             PAPERS + "test_a_draw_that_misleads_about_the_reward"),
    Mutation("koksma-next-value", PUBLISHED + "pal_stachurski.py", "koksma.next_value * periods", "0.0",
             PAPERS + "test_a_draw_that_misleads_about_the_next_value"),
    Mutation("koksma-gap", PUBLISHED + "pal_stachurski.py", "PROVED),\n        gap.times(2)",
             "PROVED),\n        gap.times(0)",
             PAPERS + "test_the_gap_beside_a_faint_shock"),
    Mutation("koksma-gap-kind", "error_bounds/assess.py", "weakest(term.kind for term in gap.terms)", "Kind.PROVED",
             PAPERS + "test_a_gap_that_trusts_the_search_is_not_proved"),
    Mutation("fitted-gap-step", CONCAVE_PROOF + "paper_terms.py", "(step + beta", "(beta",
             PAPERS + "test_the_gap_beside_a_faint_shock"),
    Mutation("fitted-gap-ceiling", CONCAVE_PROOF + "paper_terms.py", "norm(maxima.bound - solution.values)", "0",
             PAPERS + "test_the_proved_gap_does_not_trust_the_search"),
    Mutation("fitted-gap-offset", CONCAVE_PROOF + "paper_terms.py", " + beta * proof.offset.size", "",
             PAPERS + "test_the_proved_gap_counts_the_distance_from_v_to_w"),
    # Hinderer
    Mutation("hinderer-stages", PUBLISHED + "hinderer/stages.py", "4 * scaled(carried, self.noise)", "0",
             PAPERS + "test_the_allowance_for_rounding_in_the_stages"),
    Mutation("hinderer-terminal", PUBLISHED + "hinderer/stages.py", "terminal_rounding(self.operator)", "0",
             PAPERS + "test_the_allowance_for_rounding_in_the_terminal_value"),
    Mutation("hinderer-series", PUBLISHED + "hinderer/stages.py", "4 * series_rounding", "0 * series_rounding",
             PAPERS + "test_the_allowance_for_rounding_in_the_series"),
    Mutation("hinderer-policy", PUBLISHED + "hinderer/policies.py", "2 * staging.allowance(estimate.figure)", "0",
             PAPERS + "test_the_allowance_for_rounding_in_a_policys_loss"),
    Mutation("auxiliary-drift-low", DRIVERS + "extrapolation.py", "scaled(every_period, float(drift.min()))", "0",
             PAPERS + "test_the_drift_of_the_auxiliary_function"),
    Mutation("auxiliary-drift-high", DRIVERS + "extrapolation.py", "scaled(every_period, float(drift.max()))", "0",
             PAPERS + "test_the_drift_of_the_auxiliary_function"),
    Mutation("auxiliary-drift-limit", PUBLISHED + "hinderer/values.py", "ends(staging.drift, for_ever)",
             "ends(staging.drift, 0)",
             PAPERS + "test_the_drift_of_the_auxiliary_function"),
    Mutation("auxiliary-drift-loss", PUBLISHED + "hinderer/policies.py", "estimate.figure + estimate.for_drift",
             "estimate.figure",
             PAPERS + "test_the_drift_in_the_loss_of_the_auxiliary_policy"),
]
# fmt: on


def outcome(tests: list[str], mutation: Mutation | None = None) -> str:
    """Run the tests against a copy of the package: "passed", "failed" an assertion, or else "broken"."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        copy = shutil.copytree(PACKAGE, folder / PACKAGE.name)
        shutil.copytree(ROOT / "models", folder / "models")
        if mutation:
            path = copy / mutation.file
            path.write_text(path.read_text("utf-8").replace(mutation.old, mutation.new), "utf-8")
        report = folder / "report.xml"
        # The terms are the same on both engines, and compiling would take most of the time.
        options = ["-x", "-k", "not compiled", "-p", "no:cacheprovider", f"--junitxml={report}"]
        command = [sys.executable, "-m", "pytest", *options, *(str(ROOT / test) for test in tests)]
        environment = os.environ | {"PYTHONPATH": name, "FVI_TESTS_KEEP_CACHE": "1"}
        finished = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
        if finished.returncode == 0:
            return "passed"
        # A mutation that only makes the package crash says nothing about its term.
        failure = ElementTree.parse(report).find(".//failure") if report.exists() else None
        if failure is not None and failure.get("message", "").startswith(("assert", "AssertionError")):
            return "failed"
        return "broken"


def main() -> int:
    by_term = {mutation.term: mutation for mutation in MUTATIONS}
    parser = argparse.ArgumentParser(description="Remove each term of the proved bounds, and run its test.")
    parser.add_argument("terms", nargs="*", help="default: all")
    terms = parser.parse_args().terms or list(by_term)
    for term in terms:
        if term not in by_term:
            parser.error(f"no term is named '{term}'; the terms are {', '.join(by_term)}")

    if outcome(sorted({by_term[term].test for term in terms})) != "passed":
        print("The tests do not pass on the package as it is.")
        return 1
    verdicts = {"failed": "killed", "passed": "SURVIVED", "broken": "BROKEN: no assertion failed"}
    survivors = []
    for term in terms:
        found = outcome([by_term[term].test], by_term[term])
        print(f"{term:28} {verdicts[found]}", flush=True)
        if found != "failed":
            survivors.append(term)
    print(f"{len(terms) - len(survivors)} of {len(terms)} killed. Not killed: {' '.join(survivors) or 'none'}")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
