"""Shocks and random transitions, from their sections.

Whatever the file describes becomes a formula of independent scalar shocks with constant laws, and perhaps a weight
on them. Correlated shocks and laws that depend on the state thus need nothing special in the engines.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fvi_cli import limits
from fvi_cli.config.model.probabilities import TOLERATED, rescaled
from fvi_cli.config.model.schema import Distribution
from fvi_cli.config.model.scope import Scope, coordinates
from fvi_cli.config.model.variables import expect_keys
from fvi_cli.errors import Fault, InputError
from fvi_cli.formulas.tree import ONE, ZERO, Node, apply, clip, constant, fold, variable
from fvi_cli.model.families import FAMILIES, Family, Normal
from fvi_cli.model.laws import Law, Outcomes, outcomes, poisson, poisson_reach, standard_normal
from fvi_cli.model.requirements import ProbabilitySum, Requirement
from fvi_cli.model.variables import Continuous, Finite

_DEFAULTS = {"beta": {"min": "0", "max": "1"}, "normal": {"mean": "0"}, "lognormal": {"mu": "0"}}

_NEGATIVE_BY_ROUNDING = 1e-12  # a probability this far below 0 counts as 0
_TINY = 1e-300  # stands in for 0 under a logarithm
_LEAST_MASS = 1e-250  # that a truncation must keep, to stay clear of underflow


def _poisson_mass(mean: Node, least: Node, most: Node) -> Node:
    """The probability of the outcomes from `least` to `most`, as a difference of the two tails that are small."""
    cut_below = apply("lt", 0, least)
    from_least = apply("where", cut_below, apply("gammainc", least, mean), 1)
    under_least = apply("where", cut_below, apply("gammaincc", least, mean), 0)
    by_upper_tails = from_least - apply("gammainc", most + 1, mean)
    by_lower_tails = apply("gammaincc", most + 1, mean) - under_least
    return apply("where", apply("lt", most, mean), by_lower_tails, by_upper_tails)


def _select(index: Node, options: Sequence[Node], first: int = 0) -> Node:
    half = len(options) // 2
    if not half:
        return options[0]
    lower, upper = _select(index, options[:half], first), _select(index, options[half:], first + half)
    return apply("where", apply("lt", index, first + half - 0.5), lower, upper)


class Randomness:
    def __init__(self, scope: Scope) -> None:
        self.scope, self.weight = scope, ONE
        self.shocks: dict[str, Law | Outcomes] = {}
        self.densities: dict[str, Law] = {}
        self.requirements: list[Requirement] = []
        self.probability_sums: list[ProbabilitySum] = []
        self.labelled: dict[str, Finite] = {}

    def _new(self, name: str, law: Law | Outcomes) -> Node:
        self.shocks[name] = law
        return variable(name)

    def _tilt(self, factor: Node) -> None:
        self.weight = factor if self.weight is ONE else self.weight * factor

    def _require(self, condition: Node, key: str, says: str) -> None:
        if condition is ZERO:
            raise InputError(says, "correct the distribution's parameters", key)
        if condition.names:
            self.requirements.append(Requirement(condition, key, says))

    def shock(self, name: str, section: Distribution) -> None:
        key, scope = f"model.shocks.{name}", self.scope
        if section.covariance is not None:
            scope.names[name] = self._correlated(name, section, key)
            return
        texts = self._texts(section, key, ("dimension",))
        size = scope.size(section.dimension, *texts.values())
        found = []
        for j, scalar in enumerate(coordinates(name, size)):
            if section.distribution == "discrete":
                values, labels = scope.listed(section.values or [], scalar)
                self.labelled |= {scalar: Finite(scalar, values, labels)} if labels else {}
                found.append(self._discrete(scalar, list(map(constant, values)), section, key))
                continue
            given = {k: scope.vector(text, size)[j] for k, text in texts.items()}
            for k, node in given.items():
                scope.forbid(node, ("states", "actions"), "a shock's law is fixed; put this one under 'transition'")
                scope.fixed(node, finite=k not in ("min", "max"))
            found.append(self._draw(scalar, section.distribution, given, key)[0])
        scope.names[name] = found[0] if size is None else tuple(found)

    def transition(self, states: Sequence[Finite | Continuous], section: Distribution, key: str) -> list[Node]:
        """The next value of each coordinate of one state."""
        scope, found = self.scope, []
        texts = self._texts(section, key, ())
        if isinstance(states[0], Finite) and section.distribution in FAMILIES:
            raise InputError("a finite state cannot follow a continuous distribution", "use discrete or poisson", key)
        for j, state in enumerate(states):
            name = f"draw for {state.name}"
            if section.distribution == "discrete":
                values = [scope.vector(text, len(states))[j] for text in section.values or []]
                found.append(self._discrete(name, values, section, key, (len(states), j)))
                continue
            given = {k: scope.vector(text, len(states))[j] for k, text in texts.items()}
            node, law = self._draw(name, section.distribution, given, key, state.range.high)
            found.append(node)
            if law and not any(parameter.uses(self.shocks) for parameter in given.values()):
                self.densities[state.name] = law
        return found

    def _texts(self, section: Distribution, key: str, also: tuple[str, ...]) -> dict[str, str]:
        kind = section.distribution
        if kind == "discrete":
            expect_keys(section, "a discrete distribution", ("values",), ("probabilities", *also), key)
            return {}
        defaults, keys = _DEFAULTS.get(kind, {}), ("mean",) if kind == "poisson" else FAMILIES[kind].keys
        needed = tuple(k for k in keys if k not in defaults)
        optional = tuple(k for k in dict.fromkeys((*defaults, "min", "max")) if k not in needed)
        expect_keys(section, f"a {kind} distribution", needed, optional + also, key)
        return defaults | {k: text for k, text in section.given().items() if k in needed + optional}

    def _discrete(
        self, name: str, values: list[Node], section: Distribution, key: str, at: tuple[int, int] = (1, 0)
    ) -> Node:
        texts = section.probabilities or [f"1/{len(values)}"] * len(values)
        if len(texts) != len(values) or not values:
            raise InputError(f"there are {len(values)} values and {len(texts)} probabilities", "give one for each", key)
        chances, count = [self.scope.vector(text, at[0])[at[1]] for text in texts], len(values)
        if any(chance.names for chance in chances):
            index = self._new(name, Outcomes(np.arange(count, dtype=float), np.full(count, 1 / count)))
            self._tilt(self._varying_chance(index, chances, f"{key}.probabilities"))
            return _select(index, values)
        row = Fault(f"'{name.removeprefix('draw for ')}'", key=f"{key}.probabilities")
        weights = rescaled(np.array([[chance.value for chance in chances]]), lambda _: row, self.scope.warnings)[0]
        if any(value.names for value in values):
            return _select(self._new(name, outcomes(np.arange(count, dtype=float), weights)), values)
        return self._new(name, outcomes(np.array([value.value for value in values]), weights))

    def _varying_chance(self, index: Node, chances: list[Node], key: str) -> Node:
        """The probability of the outcome `index`, where the probabilities are formulas."""
        total = fold("add", chances)
        self.probability_sums.append(ProbabilitySum(total, key))
        self._require(apply("le", apply("abs", total - 1), TOLERATED), key, "the probabilities must sum to 1")
        self._require(apply("le", -_NEGATIVE_BY_ROUNDING, fold("min", chances)), key, "no probability may be negative")
        # As a comparison, which forgives rounding, this makes a probability of 0.8 - 0.7 - 0.1 an impossible outcome.
        chance = _select(index, [apply("where", apply("lt", 0, each), each, 0) for each in chances])
        if total.uses(self.shocks):  # See `_poisson` for why this row must be rescaled by itself.
            return chance / total
        return chance

    def _draw(
        self, name: str, kind: str, given: dict[str, Node], key: str, top: float = 0.0
    ) -> tuple[Node, Law | None]:
        """One draw as a formula, and its law if it has a density."""
        low, high = (node if (node := given.get(k)) and not math.isinf(node.value) else None for k in ("min", "max"))
        if low and high:
            self._require(apply("le", low, high), key, "min must be at most max")
        if kind == "poisson":
            return self._poisson(name, given["mean"], low, high, key, top), None
        family = FAMILIES[kind](*(given[k] for k in FAMILIES[kind].keys))
        for k, node in zip(family.keys, family.parameters):
            self._require(apply("lt", apply("abs", node), math.inf), f"{key}.{k}", f"{k} must be finite")
            if k in family.positive or k == family.spread:
                says = f"{k} must be {'positive' if k in family.positive else 'at least 0'}"
                self._require(apply("lt" if k in family.positive else "le", 0, node), f"{key}.{k}", says)
        law = Law(family) if "min" in family.keys else Law(family, low, high)
        if low and low is high:
            return low, None
        if given.get(family.spread) is ZERO:
            return clip(self._standard(family, lambda _: ZERO) or ZERO, law.low, law.high), None
        if law.truncated:
            says = "min and max must leave the distribution some mass"
            least = 1e-9 if kind == "gamma" else _LEAST_MASS
            self._require(
                apply("and", apply("lt", law.low, law.high), apply("lt", least, apply("abs", law.mass))), key, says
            )
        if not any(node.names for node in given.values()):
            return self._new(name, law), law
        if not law.truncated and (node := self._standard(family, lambda base: self._new(name, Law(base)))):
            return node, law
        # Through a normal score, the quantile function is smooth enough for Gaussian quadrature.
        return law.at(apply("ndtr", self._new(name, standard_normal()))), law

    @staticmethod
    def _standard(family: Family, draw: Callable[[Family], Node]) -> Node | None:
        standard = family.standard()
        return standard and standard[1](draw(standard[0]))

    def _poisson(self, name: str, mean: Node, low: Node | None, high: Node | None, key: str, top: float) -> Node:
        self._require(apply("le", 0, mean), f"{key}.mean", "mean must be at least 0")
        self._require(apply("le", mean, 1e9), f"{key}.mean", "mean must be at most 1e9")
        start, end = low or ZERO, high or constant(math.inf)
        self._require(apply("le", apply("ceil", apply("max", start, 0)), end), key, "min and max must hold an outcome")
        if not (mean.names or start.names or end.names):
            return self._new(name, poisson(mean.value, start.value, end.value))
        last = min(end.value if end.op == "const" else math.inf, max(top, 0) + 2 * poisson_reach(max(top, 0)))
        if last > limits.DRAWS:
            raise InputError(f"it has {last:.3g} outcomes; the limit is {limits.DRAWS:,}", "lower its max", key)
        count = math.floor(last) + 1
        k = self._new(name, Outcomes(np.arange(count, dtype=float), np.full(count, 1 / count)))
        least = apply("ceil", apply("max", start, 0))
        most = apply("floor", clip(end, 0, last))
        mean = apply("max", mean, _TINY)
        if any(parameter.uses(self.shocks) for parameter in (mean, start, end)):
            # The engines rescale the weights of all draws together. A factor that varied with another shock would
            # change that shock's law, so these weights must sum to 1 by themselves.
            mass = _poisson_mass(mean, least, most)
            self._require(apply("lt", _LEAST_MASS, mass), key, "min and max must leave the distribution some mass")
            chance = apply("exp", k * apply("log", mean) - mean - apply("gammaln", k + 1)) / mass
        else:
            # Any factor will do here. Measuring against the likeliest outcome prevents underflow.
            mode = clip(apply("floor", mean), least, most)
            logs = (k - mode) * apply("log", mean) + apply("gammaln", mode + 1) - apply("gammaln", k + 1)
            chance = apply("exp", logs)
        self._tilt(apply("where", apply("and", apply("le", start, k), apply("le", k, end)), chance, 0))
        return k

    def _correlated(self, name: str, section: Distribution, key: str) -> tuple[Node, ...]:
        """mean + L e for the Cholesky factor L. Truncation is coordinate by coordinate, weighted by the mass kept."""
        scope, rows = self.scope, section.covariance or []
        if section.distribution != "normal":
            raise InputError("only a normal distribution takes a covariance", "remove it", f"{key}.covariance")
        expect_keys(section, "a normal distribution with a covariance", ("covariance",), ("mean", "min", "max"), key)
        size, where = len(rows), f"{key}.covariance"
        if not rows or any(len(row) != size for row in rows):
            raise InputError(
                "the covariance is not a square matrix", "give it a row and a column per coordinate", where
            )
        left = np.array([[scope.number(text) for text in row] for row in rows])
        scale = np.sqrt(np.abs(np.diag(left)))
        scale[scale == 0] = 1.0
        unit = left / np.outer(scale, scale)
        if not np.isfinite(unit).all() or np.abs(unit - unit.T).max() > 1e-9 or np.linalg.eigvalsh(unit)[0] < -1e-10:
            fix = "make it symmetric, with variances that are not negative and correlations that can hold together"
            raise InputError("the covariance is not symmetric and positive semidefinite", fix, where)
        draws = [constant(scope.fixed(node)) for node in scope.vector(section.mean or "0", size)]
        lows, highs = scope.vector(section.min or "-inf", size), scope.vector(section.max or "inf", size)
        for j, scalar in enumerate(coordinates(name, size)):
            cut = math.isfinite(scope.fixed(lows[j], False)) or math.isfinite(scope.fixed(highs[j], False))
            if left[j, j] <= 1e-10 * scale[j] ** 2:
                if cut:
                    self._tilt(apply("and", apply("le", lows[j], draws[j]), apply("le", draws[j], highs[j])))
                continue
            column = left[:, j] / math.sqrt(left[j, j])
            left = left - np.outer(column, column)
            law = standard_normal()
            if cut:
                self._require(apply("lt", lows[j], highs[j]), key, "min must be below max")
                law = Law(Normal(ZERO, ONE), *((end[j] - draws[j]) / float(column[j]) for end in (lows, highs)))
            if draws[j].names and cut:
                score = law.at(apply("ndtr", self._new(scalar, standard_normal())))
                self._tilt(apply("abs", law.mass))
            else:
                score = self._new(scalar, law)
            draws = [
                x + float(share) * score if i >= j and share else x for i, (x, share) in enumerate(zip(draws, column))
            ]
        return tuple(draws)
