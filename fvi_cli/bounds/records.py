"""The record of one bound, and how bounds are ranked."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from fvi_cli.arrays import Array
from fvi_cli.solvers.policy_table import PolicyTable

KINDS = ("proved", "conditional", "statistical", "estimated")  # the strongest first


@dataclass(frozen=True)
class Options:
    stages: int = 5
    lag: int = 1
    auxiliary_stages: int | None = None
    lookback: int | None = None
    replications: int | None = None
    confidence: float = 0.95
    constants: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Bound:
    """`value` is None, with a `reason`, where the bound does not apply.

    A bound with a `subject` is about something other than the returned solution, such as another policy, and never
    counts as the best. A `minor` one is shown on request only. `details` are further keys for the JSON.
    """

    name: str
    source: str
    quantity: str
    value: float | None = None
    kind: str | None = None
    terms: Mapping[str, float] = field(default_factory=dict)
    policy: str | None = None
    actual: float | None = None
    reason: str | None = None
    note: str | None = None
    subject: str | None = None
    minor: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)


def weakest(*kinds: str) -> str:
    return max(kinds, key=KINDS.index)


def best(bounds: Iterable[Bound], quantity: str, policy: str | None = None) -> Bound | None:
    """The bound of the strongest kind, and then the smallest."""
    found = [b for b in bounds if b.quantity == quantity and b.kind and not b.subject and policy in (None, b.policy)]
    return min(found, key=lambda b: (KINDS.index(str(b.kind)), b.value), default=None)


@dataclass(frozen=True, eq=False)
class Certificate:
    """An enclosure of the true value: v* - w lies in [low, high], for a function w with v - w in `offset`.

    `loss` bounds the value loss of the policy that `table(periods remaining)` gives. `terms` say how much each source
    of error adds. `why_weaker` says what stood in the way of a proof. `cell_errors` is the share of each cell of a
    one-dimensional grid.
    """

    kind: str
    centre: Callable[[Array], Array]
    low: float
    high: float
    loss: float
    table: Callable[[int], PolicyTable]
    terms: Mapping[str, float]
    offset: tuple[float, float] = (0.0, 0.0)
    greedy_loss: float | None = None
    why_weaker: str | None = None
    cell_errors: Array | None = None

    @property
    def value_error(self) -> float:
        return max(self.high - self.offset[0], self.offset[1] - self.low)

    @property
    def error_span(self) -> float:
        """A bound on the span of v* - v."""
        return self.high - self.low + self.offset[1] - self.offset[0]


@dataclass(frozen=True)
class Residuals:
    """The terms of the papers' bounds, for the computed v and the solver's own greedy actions pi.

    `step` is the sup norm of one more step of the solver's operator. At the nodes and the report states, `integral`
    bounds the error of its rule under pi, and `maximiser` bounds T v - T_pi v.
    """

    step: float
    integral: float
    maximiser: float
    fit_of_step: float  # ||T v - L T v||
    fit_of_centre: float  # ||w - L w||
