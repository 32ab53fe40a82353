"""Options that a method does not take, and problems that are too large. Both are refused before any work."""

import math
from collections.abc import Iterable, Sequence

from fvi_cli import limits, machine
from fvi_cli.errors import Fault, InputError
from fvi_cli.model.model import Model


def refuse_other_options(given: Iterable[str], takes: Sequence[str], section: str, who: str) -> None:
    """Refuse each of the `given` keys of a section but its `method` and those that `who` takes."""
    fix = "remove it"
    if takes:
        fix += f"; {who} takes {', '.join(takes)}"
    extra = [name for name in given if name not in ("method", *takes)]
    if extra:
        raise InputError(faults=[Fault(f"{who} does not take '{name}'", fix, f"{section}.{name}") for name in extra])


def amount(count: float) -> str:
    if count < 1e15:
        return f"{count:,.0f}"
    return f"about 1e{math.log10(count):.0f}"


def bytes_per_node(model: Model, horizon: int | None) -> int:
    # Copies of the states and of the policy, and the iteration's own vectors.
    width = len(model.actions)
    if model.taste_scale:  # Each choice has its probability and its continuous actions, and a row of its own in a step.
        width += model.choice_count * (2 + len(model.actions))
    doubles = 3 * len(model.states) + 5 * width + 16
    if horizon and (model.departures or not model.is_finite):  # Every period's values and actions are kept.
        doubles += horizon * (1 + width)
    return 8 * doubles


def check_size(model: Model, nodes: float, horizon: int | None, key: str) -> None:
    """Refuse a problem with this many continuous nodes that would not fit."""
    states = nodes * model.finite_state_count
    fix = "lower the nodes" if model.continuous else "give the states fewer values"
    if states > limits.NODES:
        raise InputError(f"that makes {amount(states)} nodes in all; the limit is {limits.NODES:,}", fix, key)
    needed = states * bytes_per_node(model, horizon)
    if model.table is None and needed > machine.memory():
        cause = (
            f"{states:,.0f} nodes need about {needed / 1e9:,.1f} GB; the limit here is {machine.memory() / 1e9:.1f} GB"
        )
        if horizon:
            fix += ", or the horizon"
        raise InputError(cause, fix, key)
