"""Random models under poor settings, against brute-force solvers that share no code with the package.

Each formula is a pair: its text for the model, and the same thing as a Python function for the brute force.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest
from helpers import Exact, row
from hypothesis import event, given, settings
from hypothesis import strategies as st

import fvi_cli


class Formula(NamedTuple):
    text: str
    at: Callable


def tenths(low, high):
    return st.integers(low, high).map(lambda count: count / 10)


# Concave models with a state x in [0, 1], an action a, a chain z and a shock u in [0, 1]

GRID = np.linspace(0, 1, 201)
SHARES = np.linspace(0, 1, 201)  # of the action's range
LEVELS = (np.arange(128) + 0.5) / 128  # at which a shock's quantiles stand in for it
CHAIN = np.array([0.0, 1.0])
BRUTE_FORCE_ERROR = 5e-4  # Grids four times as fine move its values by about 1.5e-4 at most.
SETTLED = 1e-7

SHOCKS = [
    ({"distribution": "uniform", "min": 0, "max": 1}, LEVELS),
    ({"distribution": "beta", "a": 2, "b": 1}, np.sqrt(LEVELS)),
    ({"distribution": "exponential", "rate": 2, "min": 0, "max": 1}, -np.log1p(LEVELS * math.expm1(-2)) / 2),
    ({"distribution": "discrete", "values": [0, 1], "probabilities": [0.75, 0.25]}, np.array([0.0, 0.0, 0.0, 1.0])),
]
ACTION_LIMITS = [
    Formula("1", lambda x: 1 + 0 * x),
    Formula("x", lambda x: x),
    Formula("min(0.2 + x, 0.7)", lambda x: np.minimum(0.2 + x, 0.7)),
]
# The next state is 0.75 times one of these, plus 0.25 u. The curved one needs a value that rises in x.
AFFINE_MOVES = [
    Formula("a", lambda x, a: a),
    Formula("(x + a) / 2", lambda x, a: (x + a) / 2),
    Formula("(1 - x + a) / 2", lambda x, a: (1 - x + a) / 2),
]
CURVED_MOVE = Formula("sqrt(0.2 + 0.4 * x + 0.4 * a)", lambda x, a: np.sqrt(0.2 + 0.4 * x + 0.4 * a))


@st.composite
def concave_rewards(draw, rising):
    weight = draw(tenths(1, 10))
    target = draw(tenths(0, 10))
    options = [
        Formula(f"log(1 + x + z) - {weight} * a^2", lambda x, a, z: np.log(1 + x + z) - weight * a**2),
        Formula(f"sqrt(1.5 + x - a) + {weight} * z * a", lambda x, a, z: np.sqrt(1.5 + x - a) + weight * z * a),
    ]
    if not rising:
        text = f"-(x - {target})^2 - {weight} * (a - x / 2 - z / 2)^2"
        options.append(Formula(text, lambda x, a, z: -((x - target) ** 2) - weight * (a - x / 2 - z / 2) ** 2))
    return draw(st.sampled_from(options))


@dataclass
class ConcaveModel:
    discount: float
    horizon: int | None
    stay: float  # the chance that the chain keeps its first value
    shock: dict
    draws: np.ndarray
    limit: Formula
    move: Formula
    reward: Formula
    risk: float  # the weight of u^2 in the reward, which is at most 0

    def __repr__(self):
        return repr(self.config())

    @property
    def matrix(self):
        return np.array([[self.stay, 1 - self.stay], [0.5, 0.5]])

    def config(self):
        model = {
            "discount": self.discount,
            "states": {"x": {"min": 0, "max": 1}, "z": {"values": CHAIN.tolist(), "matrix": self.matrix.tolist()}},
            "actions": {"a": {"min": 0, "max": self.limit.text}},
            "shocks": {"u": self.shock},
            "reward": f"{self.reward.text} + {self.risk} * u^2",
            "transition": {"x": f"0.75 * ({self.move.text}) + 0.25 * u"},
        }
        if not self.horizon:
            return {"model": model}
        return {"model": model | {"terminal": "log(0.5 + x)"}, "horizon": self.horizon}

    def step(self, v, actions):
        """The best of `actions`, which are indexed by z, x and candidate, for values indexed by z and x."""
        x = GRID[:, None]
        after_shock = 0.75 * GRID[:, None] + 0.25 * self.draws
        stepped = []
        for z, later, a in zip(CHAIN, self.matrix @ v, actions):
            mean_later = np.interp(after_shock, GRID, later).mean(axis=1)
            worth = self.reward.at(x, a, z) + self.discount * np.interp(self.move.at(x, a), GRID, mean_later)
            stepped.append(worth.max(axis=1))
        return np.array(stepped) + self.risk * np.mean(self.draws**2)

    def value(self, actions_in):
        """On the grid, where actions_in(period) gives the candidates."""
        v = np.tile(np.log(0.5 + GRID), (len(CHAIN), 1))
        if self.horizon:
            for period in reversed(range(self.horizon)):
                v = self.step(v, actions_in(period))
            return v
        actions = actions_in(0)
        while True:
            change = self.step(v, actions) - v
            if np.ptp(change) < SETTLED:  # Every later change is this constant, discounted.
                return v + change.mean() / (1 - self.discount)
            v = v + change


@st.composite
def concave_models(draw):
    horizon = draw(st.sampled_from([None, None, 1, 3, 8]))
    move = draw(st.sampled_from([*AFFINE_MOVES, CURVED_MOVE]))
    shock, draws = draw(st.sampled_from(SHOCKS))
    return ConcaveModel(
        discount=draw(tenths(3, 11 if horizon else 8)),
        horizon=horizon,
        stay=draw(tenths(1, 9)),
        shock=shock,
        draws=draws,
        limit=draw(st.sampled_from(ACTION_LIMITS)),
        move=move,
        reward=draw(concave_rewards(rising=move is CURVED_MOVE)),
        risk=draw(tenths(-1, 0)),
    )


@st.composite
def poor_settings(draw):
    method = draw(st.sampled_from(["linear", "linear", "cubic", "schoenberg", "nearest", "kernel"]))
    return {
        "approximator": {"method": method, "nodes": draw(st.integers(5, 12))},
        "integration": {
            "method": draw(st.sampled_from(["quadrature", "monte_carlo"])),
            "nodes": draw(st.integers(1, 4)),
        },
        "seed": draw(st.integers(0, 99)),
        "solver.engine": "array",
        "bounds.effort": 0.1 * (method == "cubic"),
    }


def stopping_early(horizon, iterations):
    """A horizon is always solved to its end."""
    return {"solver.iterations": iterations} if iterations and not horizon else {}


@pytest.mark.slow
@given(concave_models(), poor_settings(), st.sampled_from([None, 1, 4]))
def test_concave_models(model, poor, iterations):
    shown = [(z, x) for z in range(len(CHAIN)) for x in range(0, len(GRID), 25)]
    report = {"report.at": [{"z": z, "x": float(GRID[x])} for z, x in shown]}
    run = fvi_cli.solve(model.config(), poor | stopping_early(model.horizon, iterations) | report)

    every_state = {"z": CHAIN[:, None], "x": GRID[None, :]}
    every_action = [model.limit.at(GRID)[:, None] * SHARES] * len(CHAIN)
    truth = model.value(lambda period: every_action)
    achieved = model.value(lambda period: run.policy(period, **every_state)["a"][:, :, None])

    best = run.summary["best"]
    assert best["value_error"]["kind"] == best["value_loss"]["kind"] == "proved"
    assert np.abs(run.value(**every_state) - truth).max() <= best["value_error"]["value"] + BRUTE_FORCE_ERROR
    assert (truth - achieved).max() <= best["value_loss"]["value"] + BRUTE_FORCE_ERROR
    for place, point in zip(shown, run.summary["points"], strict=True):
        assert point["lower"] - BRUTE_FORCE_ERROR <= truth[place] <= point["upper"] + BRUTE_FORCE_ERROR
        # The lower end is also a promise about what the table earns.
        assert point["lower"] - BRUTE_FORCE_ERROR <= achieved[place]


# The same with the action split in two. The best split has a closed form, so the brute force still has one action.


class Split(NamedTuple):
    """The action a is own + b, at a cost of own^2 + weight b^2, with b at most `cap`."""

    weight: float
    cap: float
    is_condition: bool  # The limit on a is stated under `feasible`.
    b_is_first: bool

    def least_cost(self, a):
        b = np.minimum(a / (1 + self.weight), self.cap)
        return (a - b) ** 2 + self.weight * b**2

    def changes(self, model, limit):
        found = {"definitions": {"a": "own + b"}, "reward": f"{model['reward']} - own^2 - {self.weight} * b^2"}
        highest = {"own": limit, "b": f"min({self.cap}, {limit} - own)"}
        if self.is_condition:
            found["feasible"] = f"own + b <= {limit}"
            highest = {"own": 1, "b": self.cap}
        elif self.b_is_first:
            highest = {"own": f"{limit} - b", "b": f"min({self.cap}, {limit})"}
        order = ["b", "own"] if self.b_is_first else ["own", "b"]
        return found | {"actions": {name: {"min": 0, "max": highest[name]} for name in order}}


SPLITS = st.builds(Split, tenths(1, 20), tenths(1, 5), st.booleans(), st.booleans())


@pytest.mark.slow
@settings(max_examples=settings.default.max_examples // 2)
@given(concave_models(), SPLITS, st.sampled_from(["linear", "cubic"]), st.integers(5, 12))
def test_concave_models_with_two_actions(model, split, method, nodes):
    config = model.config()
    config["model"] |= split.changes(config["model"], model.limit.text)
    single = replace(model, reward=Formula("", lambda x, a, z: model.reward.at(x, a, z) - split.least_cost(a)))
    truth = single.value(lambda period: [model.limit.at(GRID)[:, None] * SHARES] * len(CHAIN))

    shown = [(z, x) for z in range(len(CHAIN)) for x in range(0, len(GRID), 25)]
    coarse = {"approximator": {"method": method, "nodes": nodes}, "solver.engine": "array", "bounds.effort": 0.2}
    run = fvi_cli.solve(config, coarse | {"report.at": [{"z": z, "x": float(GRID[x])} for z, x in shown]})
    error = run.summary["best"]["value_error"]
    event(row(run, "residual", "value_error")["certificate"])
    assert error["kind"] == "proved"
    assert np.abs(run.value(z=CHAIN[:, None], x=GRID[None, :]) - truth).max() <= error["value"] + BRUTE_FORCE_ERROR
    for place, point in zip(shown, run.summary["points"], strict=True):
        assert point["lower"] - BRUTE_FORCE_ERROR <= truth[place] <= point["upper"] + BRUTE_FORCE_ERROR


# Finite models in tenths, whose conditions are full of ties that floating point would misjudge

TENTH = Fraction(1, 10)
STATES = [count * TENTH for count in range(11)]
ACTIONS = STATES[:5]
CONVERSION_ERROR = 1e-12  # The proofs take the constants as double-precision numbers, and the brute force as tenths.


@st.composite
def conditions(draw):
    c = draw(st.sampled_from(STATES))
    options = [
        Formula(f"x + a <= {float(c)}", lambda x, a: x + a <= c),
        Formula(f"x - a > {float(c)}", lambda x, a: x - a > c),
        Formula(f"x + 0.1 - a == {float(c)}", lambda x, a: x + TENTH - a == c),
        Formula(f"max(x - {float(c)}, 0) >= a", lambda x, a: max(x - c, 0) >= a),
        Formula(f"min(3 * a, x + 0.2) < {float(c)}", lambda x, a: min(3 * a, x + 2 * TENTH) < c),
        Formula(f"x + a != {float(c)} and not 3 * a > x", lambda x, a: x + a != c and not 3 * a > x),
    ]
    return draw(st.sampled_from(options))


@st.composite
def finite_rewards(draw):
    test = draw(conditions())
    c = draw(st.sampled_from(STATES))
    options = [
        Formula(f"where({test.text}, x, {float(c)}) - a", lambda x, a: (x if test.at(x, a) else c) - a),
        Formula(f"min(x + a, {float(c)}) - ({test.text})", lambda x, a: min(x + a, c) - test.at(x, a)),
        Formula("floor((x + a) / 0.3) - 4 * a", lambda x, a: math.floor((x + a) / (3 * TENTH)) - 4 * a),
        Formula(f"max(x * a, abs(x - {float(c)}))", lambda x, a: max(x * a, abs(x - c))),
    ]
    return draw(st.sampled_from(options))


@st.composite
def chances(draw):
    test = draw(conditions())
    options = [
        Formula("x", lambda x, a: x),
        Formula("min(x + a, 1)", lambda x, a: min(x + a, 1)),
        Formula("max(0.7 - x - a, 0)", lambda x, a: max(7 * TENTH - x - a, 0)),
        Formula(f"where({test.text}, 0.9, a)", lambda x, a: 9 * TENTH if test.at(x, a) else a),
    ]
    return draw(st.sampled_from(options))


@st.composite
def finite_moves(draw):
    test = draw(conditions())
    options = [
        Formula("min(x + a, 1)", lambda x, a: min(x + a, 1)),
        Formula("max(x - a - 0.1, 0)", lambda x, a: max(x - a - TENTH, 0)),
        Formula("abs(x - 2 * a)", lambda x, a: abs(x - 2 * a)),
        Formula(f"where({test.text}, 1 - x, a)", lambda x, a: 1 - x if test.at(x, a) else a),
    ]
    return draw(st.sampled_from(options))


@st.composite
def finite_models(draw):
    """A config, and the same process in fractions."""
    horizon = draw(st.sampled_from([None, None, 1, 7]))
    discount = draw(st.integers(1, 12 if horizon else 9)) * TENTH
    allowed = draw(conditions())
    reward = draw(finite_rewards())
    chance = draw(chances())
    first = draw(finite_moves())
    second = draw(finite_moves())
    move = {
        "distribution": "discrete",
        "values": [first.text, second.text],
        "probabilities": [chance.text, f"1 - ({chance.text})"],
    }
    model = {
        "discount": float(discount),
        "states": {"x": {"min": 0, "max": 1, "step": 0.1}},
        "actions": {"a": {"min": 0, "max": float(ACTIONS[-1]), "step": 0.1}},
        "feasible": f"a == 0 or ({allowed.text})",
        "reward": reward.text,
        "transition": {"x": move},
    }
    config = {"model": model}
    if horizon:
        config = {"model": model | {"terminal": "max(x - 0.3, 0)"}, "horizon": horizon}

    def next_states(x, a):
        p = chance.at(x, a)
        return [p * (to == first.at(x, a)) + (1 - p) * (to == second.at(x, a)) for to in STATES]

    rewards = [[reward.at(x, a) if a == 0 or allowed.at(x, a) else None for a in ACTIONS] for x in STATES]
    moves = [[next_states(x, a) for a in ACTIONS] for x in STATES]
    return config, Exact(rewards, moves, discount, [max(x - 3 * TENTH, 0) for x in STATES])


def earned(run, exact, horizon):
    """The exact value of the run's policy."""

    def rule(period):
        return [round(10 * a) for a in run.policy(period, x=np.array(STATES, float))["a"]]

    if not horizon:
        return exact.evaluate(rule(0))
    v = exact.terminal
    for period in reversed(range(horizon)):
        v = [exact.worth(v, s, a) for s, a in enumerate(rule(period))]
    return v


@settings(max_examples=2 * settings.default.max_examples)
@given(finite_models(), st.sampled_from([None, 1, 4]))
def test_finite_models_in_tenths(drawn, iterations):
    config, exact = drawn
    horizon = config.get("horizon")
    run = fvi_cli.solve(config, {"solver.engine": "array"} | stopping_early(horizon, iterations))
    truth = exact.stage(horizon) if horizon else exact.limit()

    error = row(run, "residual", "value_error")["value"] + CONVERSION_ERROR
    loss = row(run, "residual", "value_loss")["value"] + CONVERSION_ERROR
    gap = row(run, "fixed_point")["value"] + CONVERSION_ERROR
    for point, true, achieved in zip(run.summary["points"], truth, earned(run, exact, horizon), strict=True):
        assert point["kind"] == "proved"
        assert point["lower"] - CONVERSION_ERROR <= true <= point["upper"] + CONVERSION_ERROR
        assert abs(point["value"] - true) <= min(error, gap)
        assert true - achieved <= loss
