"""What can be said of a config without solving it."""

from collections.abc import Sequence
from typing import Any

from fvi_cli.config.load import Override, Problem, Source, open_config
from fvi_cli.config.sweeps import Sweep
from fvi_cli.error_bounds.certificates.concave.hypotheses import derive
from fvi_cli.experiments.summary import FORMAT, plain
from fvi_cli.integration.rules import sums_exactly
from fvi_cli.model.variables import base_name


def _expected_kind(problem: Problem) -> str:
    if problem.model.misjudged_tie:
        return f"estimated: rounding decides a condition wrongly at {problem.model.misjudged_tie}"
    if problem.model.is_finite:
        return "proved" if sums_exactly(problem.model) else "estimated: a shock is continuous"
    found = derive(problem.model, problem.plan.horizon)
    return f"estimated: {found.failure}" if found.failure else "conditional" if found.claimed else "proved"


def check(source: Source, overrides: Sequence[Override]) -> dict[str, Any]:
    """Validates every run of the sweep, and describes the first."""
    problems = (problem for _, problem in Sweep(open_config(source), overrides).runs())
    first = next(problems)
    model, runs = first.model, 1 + sum(1 for _ in problems)
    names = {
        kind: ", ".join(dict.fromkeys(base_name(v.name) for v in getattr(model, kind)))
        for kind in ("states", "actions")
    }
    sections: dict[str, Any] = {
        key: first.config[key] for key in ("horizon", "approximator", "integration") if key in first.config
    }
    checked: dict[str, Any] = {"model": model.name, **names, **sections, "bounds": _expected_kind(first), "runs": runs}
    return plain(
        {"format": FORMAT, "status": "valid", "checked": checked, "config": first.config, "warnings": first.warnings}
    )
