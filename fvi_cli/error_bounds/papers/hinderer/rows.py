"""Hinderer's (1976) estimates as bounds: of values, and of the loss of the policies of Theorems 6.1 to 6.3.

Those policies use maximisers for the last k periods, and before that: the last c of them in a cycle (6.1), a
maximiser of w (6.2), or the best reward (6.3). Relative errors are his (7.6) and (7.7), before any allowance for
rounding; the intervals and the bounds include it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from fvi_cli.arrays import Array, norm, span
from fvi_cli.error_bounds.evidence import Evidence
from fvi_cli.error_bounds.papers.hinderer.stages import Staging
from fvi_cli.error_bounds.papers.hinderer.values import BOTH_WAYS, Estimate, estimates, monotonicity
from fvi_cli.error_bounds.records import Bound, Kind, Options, Term
from fvi_cli.model.recursion import geometric
from fvi_cli.solvers.drivers.extrapolation import power, scaled
from fvi_cli.solvers.solution import Solution

_IMPORTANT = ("(4.13)", "(4.24)", "(5.10)", "(5.12)", "(5.18)", "Theorem 4.7", "(6.5)", "(6.6)", "(6.8)", "(6.9)")
_OLDER = {"(3.1)": "MacQueen", "(3.4)": "Martin", "(3.6)": "Martin", "(3.12)": "Rieder", "(5.5)": "Porteus"}


def _row(label: str, quantity: str, **fields: Any) -> Bound:
    name = "hinderer_" + label.strip("()").replace("Theorem ", "theorem_").replace("Corollary ", "corollary_").replace(
        "'", "_primed"
    )
    source = f"Hinderer 1976, {label}" + (f", after {_OLDER[label]}" if label in _OLDER else "")
    minor = label not in _IMPORTANT or "reason" in fields
    return Bound(name, source, quantity, minor=minor, **fields)


def _relative(top: Array | float, truth: Array | None) -> float | None:
    with np.errstate(all="ignore"):
        return None if truth is None else float(np.nanmax(np.where(top == 0, 0.0, np.abs(top / truth))))


def _value_row(s: Staging, estimate: Estimate, at: Array) -> Bound:
    if isinstance(estimate.ends, str):
        return _row(estimate.label, "value", reason=estimate.ends)
    wide = estimate.ends + BOTH_WAYS * s.allowance(norm(estimate.ends), estimate.endless)
    if not np.isfinite(wide).all():
        return _row(estimate.label, "value", reason="overflow: the estimate is too large for double precision")
    low, high = estimate.ends
    lower, upper = wide[:, at] if s.solution.model.sign > 0 else -wide[::-1, at]
    truth = None if estimate.of_limit else s.truth
    details = {
        "lower": lower,
        "upper": upper,
        "encloses": "infinite_horizon_value" if estimate.of_limit else "value",
        "error_bound": _relative(high - low, np.minimum(np.abs(low), np.abs(high)))
        if ((low > 0) | (high < 0)).all()
        else None,
        "asymptotic_error_bound": estimate.asymptotic,
        "relative_error": None if truth is None else _relative(estimate.ends - truth, truth),
    }
    subject = "the infinite horizon" if estimate.of_limit else None
    width = float((wide[1] - wide[0]).max())
    terms = (Term("estimate", width, Kind.PROVED),)
    return _row(estimate.label, "value", value=width, terms=terms, subject=subject, details=details)


def _monotonicity_rows(s: Staging) -> Iterator[Bound]:
    found, nothing = monotonicity(s), "neither test holds for these stages"
    way, c, m = found or (0, 0, 0)
    way *= s.solution.model.sign
    details = {"holds": bool(found), "direction": way}
    verdict = f"it holds: from stage {c} on, every {m} stage(s) the value {'rises' if way > 0 else 'falls'}"
    yield _row("Corollary 4.3", "value", reason=verdict if found else nothing, details=details)
    verdict = f"it holds: the value is {'below' if way > 0 else 'above'} the infinite horizon's"
    if s.beta >= 1:
        yield _row("Corollary 5.1", "value", reason="it needs a discount below 1")
    else:
        yield _row("Corollary 5.1", "value", reason=verdict if found else nothing, details=details)


def _policy_rows(s: Staging, at: Array) -> Iterator[Bound]:
    beta, n, k, b, values, operator, model = s.beta, s.horizon, s.k, s.back, s.values, s.operator, s.solution.model

    @cache
    def policy(name: str, c: int = 1, stages: int = k) -> tuple[Sequence[Array], float | None]:
        """The cycle of decision rules that is used before the last `stages` periods, and the true loss."""
        cycle = {"auxiliary": [s.w_step.policy], "myopic": [s.myopic.policy]}.get(name) or [
            s.rules[stages - c + 1 + j] for j in range(c)
        ]
        if s.truth is None:
            return cycle, None
        v, chains = values[stages], [operator.chain(rule) for rule in cycle]
        for j in range(n - stages):
            v = chains[j % len(chains)].rewards + beta * chains[j % len(chains)].apply(v)
        return cycle, max(float((s.truth - v).max()), 0.0)

    def row(
        label: str, figure: float, name: str, c: int = 1, stages: int = k, unsettled: float = 0.0, **more: Any
    ) -> Bound:
        value = figure + unsettled + 2 * s.allowance(figure)
        if not math.isfinite(value):
            return _row(
                label, "value_loss", policy="table", reason="overflow: the bound is too large for double precision"
            )
        cycle, loss = policy(name, c, stages)
        shown = [[model.named(model.actions, a) for a in operator.actions(rule)[at]] for rule in cycle]
        details = {
            "relative_error": _relative(figure, s.truth),
            "actions": shown[(n - stages - 1) % len(cycle)],
            "cycle": shown,
        }
        terms = (
            Term("estimate", figure, Kind.PROVED),
            Term("auxiliary function", unsettled, Kind.PROVED),
            Term("rounding", value - figure - unsettled, Kind.PROVED),
        )
        subject = f"the {name} policy"
        return _row(
            label,
            "value_loss",
            value=value,
            terms=terms,
            policy="table",
            actual=loss,
            subject=subject,
            details=details | more,
        )

    shrink = power(s.huebner, b)
    primed: dict[str, Any] = {"lookback": b, "huebner_coefficient": s.huebner}
    for label, c in (("6.5", s.c), ("6.6", 1)):
        if k == 0:
            yield _row(f"({label})", "value_loss", policy="table", reason="it needs bounds.stages of at least 1")
            continue
        t = (n - k - 1) % c + 1
        factor = power(beta, t) * geometric(beta, (n - k - t) // c + 1, c)
        yield row(f"({label})", scaled(factor, span(values[k] - values[k - c])), "extrapolated", c)
        earlier = shrink * span(values[k - b] - values[k - b - c])
        yield row(f"({label}')", scaled(factor * power(beta, b), earlier), "extrapolated", c, **primed)
    if k:
        yield row("(6.7)", scaled(beta * geometric(beta, n - 1), span(values[1] - values[0])), "extrapolated", 1, 1)
    unsettled = scaled(geometric(beta, n - k), span(s.drift))
    yield row("(6.8)", scaled(power(beta, n - k), span(values[k] - s.w)), "auxiliary", unsettled=unsettled)
    figure = scaled(power(beta, n - k + b), shrink * span(values[k - b] - s.w))
    yield row("(6.8')", figure, "auxiliary", unsettled=scaled(geometric(beta, n - k + b), span(s.drift)), **primed)
    yield row(
        "(6.9)",
        scaled(beta * geometric(beta, n - k - 1), span(s.r)) + scaled(power(beta, n - k), span(values[k])),
        "myopic",
    )


def bounds(solution: Solution, options: Options, states: Array) -> list[Bound]:
    if not solution.operator.exact or not solution.model.recursion.modulus:
        return [_row("(4.13)", "value", reason="it needs a positive discount, and shocks that are summed exactly")]
    staging, at = Staging(solution, options), solution.model.finite_index(states)
    with np.errstate(all="ignore"):
        rows = [
            *(_value_row(staging, e, at) for e in estimates(staging)),
            *_monotonicity_rows(staging),
            *_policy_rows(staging, at),
        ]
    for quantity in ("value", "value_loss"):
        rivals = [
            i
            for i, row in enumerate(rows)
            if row.quantity == quantity and row.kind and row.details.get("encloses", "value") == "value"
        ]
        if rivals:
            i = min(rivals, key=lambda i: (rows[i].value or 0.0) * (1 + 1e-6 * rows[i].minor))
            rows[i] = replace(rows[i], minor=False, details={**rows[i].details, "tightest": True})
    return [replace(row, details={**row.details, "stages": options.stages, "lag": options.lag}) for row in rows]


def rows(evidence: Evidence) -> list[Bound]:
    solution = evidence.solution
    if not (solution.model.is_finite and solution.plan.horizon):
        return []
    return bounds(solution, evidence.options, evidence.states)
