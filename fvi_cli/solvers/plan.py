"""How a model is to be solved, with every default already chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fvi_cli.approximation import APPROXIMATORS, Approximator, Nodes
from fvi_cli.formulas.tree import Node
from fvi_cli.integration.rules import Integration

DEFAULT_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Approximation:
    """For the method `self` the integration points are the nodes, and `nodes` is empty."""

    method: str = "linear"
    nodes: Nodes = field(default_factory=Nodes)
    options: Mapping[str, Any] = field(default_factory=dict)

    def build(self) -> Approximator:
        return APPROXIMATORS[self.method](self.nodes, **self.options)


@dataclass(frozen=True, eq=False)
class Settings:
    method: str = "auto"
    tolerance: float | None = None
    lenient: bool = False  # the tolerance is ours and not the user's, so stopping where rounding does is no failure
    stop: str = "bound"  # or "change"
    max_iterations: int | None = None
    iterations: int | None = None
    initial: Node | None = None
    engine: str = "auto"  # a request, as engine_choice.py lists them
    scan: int | None = None
    sampling_constant: float | None = None  # Rust's K in (4.7), when the config gives his constants


@dataclass(frozen=True, eq=False)
class Plan:
    approximation: Approximation = field(default_factory=Approximation)
    integration: Integration = field(default_factory=Integration)
    settings: Settings = field(default_factory=Settings)
    horizon: int | None = None
    accuracy: float | None = None
