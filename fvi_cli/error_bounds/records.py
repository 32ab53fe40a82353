"""The record of one bound, and how bounds are ranked.

Nobody states a bound's kind. Each of its terms carries one, and the bound has the weakest among them.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from fvi_cli.approximation import Nodes
from fvi_cli.arrays import Array
from fvi_cli.formulas.ranges import Interval
from fvi_cli.solvers.policy_table import PolicyTable


class Kind(StrEnum):
    """How sure a figure is, the strongest first. docs/bounds.md defines them."""

    PROVED = "proved"
    CONDITIONAL = "conditional"
    STATISTICAL = "statistical"
    ESTIMATED = "estimated"

    @property
    def rank(self) -> int:
        return list(Kind).index(self)


def weakest(kinds: Iterable[Kind]) -> Kind:
    return max(kinds, key=lambda kind: kind.rank)


class Term(NamedTuple):
    """One source of error: how much it adds, how sure that figure is, and what the user can do about it."""

    name: str
    size: float
    kind: Kind
    remedy: str = ""

    def times(self, factor: float) -> "Term":
        return self._replace(size=self.size * factor)


Terms = tuple[Term, ...]
NO_OFFSET = Interval(0.0, 0.0)


def total(terms: Iterable[Term]) -> float:
    return sum(term.size for term in terms)


@dataclass(frozen=True)
class Options:
    """The `bounds` section of a config."""

    skip: bool = False
    stages: int = 5
    lag: int = 1
    auxiliary_stages: int | None = None
    lookback: int | None = None
    replications: int | None = None
    confidence: float = 0.95
    constants: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Bound:
    """One row of the report: a `value` with the `terms` that it rests on, or else the `reason` why there is none.

    A bound with a `subject` is about something other than the returned solution, such as another policy, and never
    counts as the best. A `minor` one is shown on request only. `details` are further keys for the JSON.
    """

    name: str
    source: str
    quantity: str
    value: float | None = None
    terms: Terms = ()
    policy: str | None = None
    actual: float | None = None
    reason: str | None = None
    note: str | None = None
    subject: str | None = None
    minor: bool = False
    has_the_runs_error: bool = False  # It has a subject, yet the run's own actual error is the one to compare it with.
    certificate: "Certificate | None" = None  # whose interval it sums up
    details: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if (self.value is not None) != bool(self.terms):
            raise ValueError(f"{self.name}: a value needs the terms that it rests on, and terms need a value")

    @property
    def kind(self) -> Kind | None:
        if not self.terms:
            return None
        return weakest(term.kind for term in self.terms)


def best(bounds: Iterable[Bound], quantity: str, policy: str | None = None) -> Bound | None:
    """The bound of the strongest kind, and then the smallest."""
    ranked = []
    for bound in bounds:
        if bound.kind and bound.quantity == quantity and not bound.subject and policy in (None, bound.policy):
            ranked.append(((bound.kind.rank, bound.value), bound))
    if not ranked:
        return None
    return min(ranked, key=lambda pair: pair[0])[1]


class Enclosure(NamedTuple):
    """In one period, v* - centre lies in [low, high] at every state."""

    centre: Callable[[Array], Array]
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Certificate:
    """An enclosure of the true value: v* - w lies in [low, high], where w is `centre` and v - w lies in `offset`.

    `loss` bounds the value loss of the policy that `table(periods remaining)` gives. The `terms` overlap, so they need
    not sum to a bound. `why_weaker` says what stood in the way of a proof. `cell_errors` is the share of each cell of
    a one-dimensional grid. With a horizon all that is about the first period, and `later(periods remaining)` about
    any other.
    """

    centre: Callable[[Array], Array]
    low: float
    high: float
    loss: float
    table: Callable[[int], PolicyTable]
    terms: Terms
    offset: Interval = NO_OFFSET
    greedy_loss: float | None = None
    why_weaker: str | None = None
    cell_errors: Array | None = None
    later: Callable[[int], Enclosure] | None = None
    centre_nodes: Nodes | None = None  # between which `centre` is multilinear, if they may not be the solver's
    is_unfinished: bool = False  # More work would have narrowed it.

    @property
    def kind(self) -> Kind:
        return weakest(term.kind for term in self.terms)

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def value_error(self) -> float:
        return max(self.high - self.offset.low, self.offset.high - self.low)

    @property
    def error_span(self) -> float:
        """A bound on the span of v* - v."""
        return self.width + self.offset.width

    @property
    def largest_term(self) -> Term:
        return max(self.terms, key=lambda term: term.size)

    def size_of(self, name: str) -> float:
        return total(term for term in self.terms if term.name == name)


@dataclass(frozen=True)
class Residuals:
    """The terms of the papers' bounds, for the computed v and the solver's own greedy actions pi.

    `step` is the sup norm of one more step of the solver's operator. At the nodes and the report states, `integral`
    bounds the error of its rule under pi, and `maximiser` bounds T v - T_pi v.
    """

    step: Term
    integral: Term
    maximiser: Term
    fit_of_step: Term  # ||T v - L T v||
    fit_of_centre: Term  # ||w - L w||
