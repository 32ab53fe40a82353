"""What `assume` claims, and the search for a chord that refutes it.

A sample may refute a claim, since one chord is a counterexample. It never supplies one: what the sample does not see,
such as a kink in a rare shock, may still be there.
"""

from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array, blocks
from fvi_cli.errors import InputError
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.tree import Node, apply
from fvi_cli.model.model import Model
from fvi_cli.model.shape import constraint_margins
from fvi_cli.model.variables import PERIOD

CONVEX_SET = "'feasible' is a convex set"
_CHORDS = 4000  # Each period is tested on this many random chords,
_MOST_CHORDS = 400_000  # or on fewer if all periods together would have more than this.
_NOISE = 1e-11  # A midpoint that is below its chord by less than this share of the values may be only rounding.


class Claim(NamedTuple):
    """That `term` is jointly concave: over the feasible set alone, or over the box around it."""

    words: str
    term: Node
    on_feasible_set: bool = False


def claimed_shape(model: Model) -> str:
    """The word that goes under `assume`."""
    return "concave" if model.sign > 0 else "convex"


def joint_claims(model: Model, horizon: int | None, names: list[str]) -> list[Claim]:
    """What must be jointly concave in the continuous states and actions, which are `names`."""
    claims = []
    for control in model.controls:
        claims.append(Claim(f"{control.name}'s min is convex", -control.low))
        claims.append(Claim(f"{control.name}'s max is concave", control.high))
    for margin in constraint_margins(model, names) or []:
        claims.append(Claim(CONVEX_SET, margin))
    noun = "reward" if model.sign > 0 else "cost"
    claims.append(Claim(f"the {noun} is jointly {claimed_shape(model)}", model.reward, on_feasible_set=True))
    if horizon and isinstance(model.terminal, Node):
        claims.append(Claim(f"the terminal value is {claimed_shape(model)}", model.terminal))
    return claims


def counterexample(model: Model, term: Node, names: list[str]) -> str | None:
    """A place where the term lies below a chord between two feasible points, if random chords find one.

    Where the model changes with the period, every period has chords of its own.
    """
    rng = np.random.default_rng(1)
    count = (model.horizon or 1) if model.uses_period else 1
    periods = np.repeat(np.arange(float(count)), min(max(_MOST_CHORDS // count, 1), _CHORDS))
    for rows in blocks(len(periods), size=_CHORDS):
        place = _dent(model, term, names, periods[rows], rng)
        if place is not None:
            return place
    return None


def _dent(model: Model, term: Node, names: list[str], periods: Array, rng: np.random.Generator) -> str | None:
    """Draw one chord in each of these periods, and describe the midpoint furthest below its chord, if any is."""
    count = len(periods)
    model = model.in_periods(periods)
    first_states = model.sample_states(count, rng)
    other_states = model.sample_states(count, rng)
    for j, state in enumerate(model.states):
        if state.name not in names:
            other_states[:, j] = first_states[:, j]
    first, other = (
        model.values(states, model.actions_at(states, rng.random((count, len(model.actions)))))
        for states in (first_states, other_states)
    )
    for name, law in model.shocks.items():
        first[name] = law.quantile(rng.uniform(1e-6, 1 - 1e-6, count))
    # Short chords find narrow dents, and long ones find shallow dents and wide holes.
    length = np.minimum(10 ** rng.uniform(-3, 0.5, count), 1.0)
    middle = first | {name: first[name] + length / 2 * (other[name] - first[name]) for name in names}
    last = first | {name: first[name] + length * (other[name] - first[name]) for name in names}

    at_first, at_middle, at_last = (column(term, point, count) for point in (first, middle, last))
    usable = np.isfinite(at_first) & np.isfinite(at_last)
    for end in (first, last):
        usable &= column(model.allowed, end, count) != 0
    with np.errstate(invalid="ignore"):
        bulge = np.where(usable, np.nan_to_num(at_middle, nan=-np.inf) - (at_first + at_last) / 2, 0.0)
        sizes = np.where(usable, np.abs(at_first) + np.abs(at_last), 0.0)
    room = bulge + _NOISE * (sizes + np.median(sizes))
    worst = int(room.argmin())
    if room[worst] >= 0:
        return None
    place = ", ".join(f"{name} = {middle[name][worst]:.4g}" for name in names if name in term.names)
    if PERIOD in term.names:
        return f"{place}, in period {periods[worst]:.0f}"
    return place


def check_claims(model: Model, horizon: int | None) -> None:
    """Refuse an `assume` that a counterexample refutes."""
    names = [variable.name for variable in (*model.continuous, *model.controls)]
    if not model.assume_concave or not names:
        return
    # The set is tested as a whole, whatever its form: between two feasible points, the condition must stay true.
    is_feasible = apply("where", model.allowed, 1, 0)
    claims = [claim for claim in joint_claims(model, horizon, names) if claim.words != CONVEX_SET]
    for claim in [*claims, Claim(CONVEX_SET, is_feasible)]:
        place = counterexample(model, claim.term, names)
        if place is not None:
            cause = f"the model is not {claimed_shape(model)}: the claim that {claim.words} fails near {place}"
            raise InputError(cause, "remove the claim; bounds will then be estimated", "model.assume")
