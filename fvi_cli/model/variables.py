"""Scalar states and actions. A vector x of dimension 2 is the two variables x[0] and x[1]."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fvi_cli.arrays import EPS, Array
from fvi_cli.formulas.ranges import Interval
from fvi_cli.formulas.tree import Node

Label = str | int | float


def base_name(name: str) -> str:
    """The name as it was declared: x for the coordinate x[2]."""
    return name.partition("[")[0]


@dataclass(frozen=True, eq=False)
class Variable:
    name: str

    def show(self, value: float) -> Label:
        """The value as users write it."""
        return float(value)


@dataclass(frozen=True, eq=False)
class Continuous(Variable):
    low: float
    high: float

    @property
    def range(self) -> Interval:
        return Interval(self.low, self.high)

    @property
    def rounding(self) -> float:
        """How far outside the range a point may be and still count as on its edge."""
        return 1e-12 * max(abs(self.low), abs(self.high))


@dataclass(frozen=True, eq=False)
class Control(Variable):
    """A continuous action, between formulas of the state and of earlier actions."""

    low: Node
    high: Node


@dataclass(frozen=True, eq=False)
class Finite(Variable):
    """A finite state or action. Labels have numeric codes as `values`. A `matrix` makes it an exogenous chain."""

    values: Array
    labels: tuple[str, ...] | None = None
    matrix: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def range(self) -> Interval:
        return Interval(float(self.values.min()), float(self.values.max()))

    @cached_property
    def order(self) -> Array:
        return np.argsort(self.values, kind="stable")

    @cached_property
    def step(self) -> float:
        """The distance between values that rise evenly; 0 if they do not."""
        if len(self) < 2:
            return 0.0
        step = (self.values[-1] - self.values[0]) / (len(self) - 1)
        off = np.abs(self.values - self.values[0] - step * np.arange(len(self))).max()
        return float(step) if step > 0 and off < 1e-3 * step else 0.0

    @cached_property
    def rounding(self) -> float:
        """How far from one of the values a number may be and still match it."""
        gaps = np.diff(self.values[self.order])
        closest = float(gaps.min()) if len(gaps) else np.inf
        return max(min(1e-9 * (self.range.size or 1.0), 1e-3 * closest), 4 * EPS * self.range.size)

    def meant(self, x: Array) -> Array:
        """Like `locate`, for numbers that a user typed: the six digits that reports print are enough."""
        index, gaps = self.nearest(x), np.diff(self.values[self.order])
        near = max(self.rounding, min(1e-5 * self.range.size, 0.01 * gaps.min(initial=np.inf)))
        return np.where(np.abs(self.values[index] - x) <= near, index, -1)

    def nearest(self, x: Array) -> Array:
        if self.step:
            position = np.fmin(np.fmax((x - self.values[0]) / self.step, 0), len(self) - 1)
            return (position + 0.5).astype(np.intp)
        rising = self.values[self.order]
        return self.order[np.searchsorted((rising[:-1] + rising[1:]) / 2, x)]

    def locate(self, x: Array) -> Array:
        """The index of each number among the values; -1 where it matches none."""
        index = self.nearest(x)
        return np.where(np.abs(self.values[index] - x) <= self.rounding, index, -1)

    def show(self, value: float) -> Label:
        if self.labels is not None:
            return self.labels[int(self.nearest(np.asarray(value)))]
        return int(value) if float(value).is_integer() and abs(value) < 2**53 else float(value)


def is_empty(low: Any, high: Any) -> Any:
    """Whether an action's limits leave no room. Limits that cross by rounding alone leave the single point `high`.

    It takes numbers or arrays, and the compiled engine copies it.
    """
    return low - high > 1e-12 * abs(low)
