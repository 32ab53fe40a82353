"""Recursive preferences: continuation values that are not a mean. docs/methods.md has their equations.

Both combine the draws by the soft minimum -log(E exp(-theta x)) / theta, which is the certainty equivalent of x under
exponential utility. For risk-sensitive preferences x is the reward plus the discounted next value. For Epstein and
Zin's it is the logarithm of the next value, and theta is gamma - 1.

The transform must come before every mean, so a model with either has no exogenous chains: they are finite states.
"""

from dataclasses import dataclass
from typing import NamedTuple

from fvi_cli.formulas.sums import plus, split_sum
from fvi_cli.formulas.tree import INFINITY, ZERO, Node, apply
from fvi_cli.model.continuation import DEAD, DEAD_MEAN, MEAN, NEXT_VALUE, Continuation

RISK_SENSITIVE = "risk_sensitive"
EPSTEIN_ZIN = "epstein_zin"

_LOG_OF_ZERO = -1e200  # It is finite, so that differences are defined, and above DEAD_MEAN, since 0 is a value.
_LOG_OF_TINY = -700.0
_NEAR_LOGARITHMIC = 1e-5  # With 1 - rho smaller than this, dividing by it would lose more digits than a series does.


class Preferences(NamedTuple):
    form: str
    risk_aversion: float
    eis: float | None = None  # Epstein and Zin's elasticity of intertemporal substitution

    @property
    def words(self) -> str:
        return "risk-sensitive preferences" if self.form == RISK_SENSITIVE else "Epstein-Zin preferences"


@dataclass(frozen=True, eq=False)
class Recursive(Continuation):
    """The endogenous grid reads the first-order condition as that of a usual model, with reweighted draws.

    That model has the `additive_reward`, and the value `utility(v)`. Each draw's chance
    is multiplied by its `tilt` at the rate `marginal_rate`.
    """

    preferences: Preferences

    is_linear = False

    @property
    def factor(self) -> float:
        return 1.0  # The discount is in `outcome` or in `worth`.

    def utility(self, amount: Node) -> Node:
        return amount

    @property
    def additive_reward(self) -> Node:
        return self.reward

    @property
    def marginal_rate(self) -> float:
        return self.aversion


class RiskSensitive(Recursive):
    """The terms of the reward that use a shock are as risky as the next value, so they go inside the soft minimum."""

    @property
    def aversion(self) -> float:
        return self.preferences.risk_aversion

    @property
    def keeps_concavity(self) -> bool:
        return self.aversion > 0

    @property
    def random_reward(self) -> Node:
        return split_sum(self.reward, self.shocks).random

    @property
    def flow(self) -> Node:
        return split_sum(self.reward, self.shocks).certain

    @property
    def outcome(self) -> Node:
        return plus(self.random_reward, self.discount * NEXT_VALUE)


def _logarithm(amount: Node) -> Node:
    return apply("max", apply("log", apply("max", amount, 0)), _LOG_OF_ZERO)


def _unless_dead(watched: Node, formula: Node) -> Node:
    return apply("where", apply("lt", watched, DEAD_MEAN), DEAD, formula)


class EpsteinZin(Recursive):
    """The reward is the good c. It enters through `worth`, which aggregates it with the certainty equivalent."""

    is_additive = False

    @property
    def rho(self) -> float:
        assert self.preferences.eis is not None
        return 1 / self.preferences.eis

    @property
    def aversion(self) -> float:
        return self.preferences.risk_aversion - 1

    @property
    def weights_sum_to_one(self) -> bool:
        return False

    @property
    def flow(self) -> Node:
        return apply("where", apply("le", self.reward, -INFINITY), -INFINITY, ZERO)

    @property
    def outcome(self) -> Node:
        return _unless_dead(NEXT_VALUE, _logarithm(NEXT_VALUE))

    @property
    def worth(self) -> Node:
        """[(1 - d) c^p + d m^p]^(1/p), for p = 1 - rho and the certainty equivalent m, computed from logarithms."""
        d = self.discount
        power = 1 - self.rho
        now = _logarithm(self.reward)
        if abs(power) < _NEAR_LOGARITHMIC:
            now = apply("max", now, _LOG_OF_TINY)
            difference = apply("max", MEAN, _LOG_OF_TINY) - now
            logarithm = now + d * difference + power / 2 * d * (1 - d) * difference * difference
        else:
            reference = apply("max" if power > 0 else "min", now, MEAN)  # so that no exponent is above 0
            total = (1 - d) * apply("exp", power * (now - reference)) + d * apply("exp", power * (MEAN - reference))
            logarithm = reference + apply("log", total) / power
        if d.names or not d.value:  # With no weight on it, a next value of 0 must not be the reference.
            logarithm = apply("where", apply("le", d, 0), now, logarithm)
        return _unless_dead(MEAN, apply("exp", logarithm))

    def utility(self, amount: Node) -> Node:
        return apply("crra", amount, self.rho)

    @property
    def additive_reward(self) -> Node:
        return (1 - self.discount) * self.utility(self.reward)

    @property
    def marginal_rate(self) -> float:
        return self.preferences.risk_aversion - self.rho


FORMS: dict[str, type[Recursive]] = {RISK_SENSITIVE: RiskSensitive, EPSTEIN_ZIN: EpsteinZin}
