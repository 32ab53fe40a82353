"""Savers whose value is minus infinity at an edge, each with its closed form."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize


class Saver(NamedTuple):
    model: dict
    states: list  # of x
    values: list
    consumption: list | None
    others: dict = {}  # the rest of each report state

    @property
    def config(self):
        return {"model": self.model, "report": {"at": [{"x": x} | self.others for x in self.states]}}


STOCKS = np.array([0.1, 0.5, 0.9])


def eater(reward, move, discount, low=0, high=1, **more):
    states = {"x": {"min": low, "max": high}} | more.pop("states", {})
    actions = more.pop("actions", {"c": {"min": 0, "max": "x"}})
    model = {"discount": discount, "states": states, "actions": actions, "reward": reward}
    return model | {"transition": {"x": move}} | more


def by_return(gamma, beta, moment, stocks=STOCKS):
    """Values and consumption, where `moment` is E R^(1 - gamma), or E log R for a log saver."""
    if gamma == 1:
        level = math.log(1 - beta) + beta * (math.log(beta) + moment) / (1 - beta)
        return (np.log(stocks) + level) / (1 - beta), (1 - beta) * stocks
    share = 1 - (beta * moment) ** (1 / gamma)
    return share**-gamma * stocks ** (1 - gamma) / (1 - gamma), share * stocks


def cake(gamma, beta=0.95, R=1.0):
    moment = math.log(R) if gamma == 1 else R ** (1 - gamma)
    return Saver(eater(f"crra(c, {gamma})", f"{R} * (x - c)", beta), STOCKS, *by_return(gamma, beta, moment))


def risky(gamma, beta, shock, moment):
    model = eater(f"crra(c, {gamma})", "R * (x - c)", beta, shocks={"R": shock})
    return Saver(model, STOCKS, *by_return(gamma, beta, moment))


def two_returns(gamma, beta, low):
    moment = math.log(low) / 2 if gamma == 1 else (low ** (1 - gamma) + 1) / 2
    return risky(gamma, beta, {"distribution": "discrete", "values": [low, 1]}, moment)


def uniform_return(gamma, beta, low):
    moment = (1 - low ** (2 - gamma)) / (2 - gamma) / (1 - low)
    return risky(gamma, beta, {"distribution": "uniform", "min": low, "max": 1}, moment)


def rewritten(saver, **changes):
    return saver._replace(model=saver.model | changes)


def with_constant(gamma):
    plain = cake(gamma)
    model = plain.model | {"reward": f"(c^(1 - {gamma}) - 1) / (1 - {gamma})"}
    return plain._replace(model=model, values=plain.values - 1 / (1 - gamma) / 0.05)


def mortal(gamma, horizon, R, bequest=0.0):
    """The share that is consumed follows its own recursion, backwards from the bequest's."""
    inverse_share = bequest ** (1 / gamma)
    for _ in range(horizon):
        inverse_share = 1 + (0.95 * R ** (1 - gamma)) ** (1 / gamma) * inverse_share
    terminal = f"{bequest} * crra(x, {gamma})" if bequest else 0
    model = eater(f"crra(c, {gamma})", f"{R} * (x - c)", 0.95, horizon=horizon, terminal=terminal)
    return Saver(model, STOCKS, inverse_share**gamma * STOCKS ** (1 - gamma) / (1 - gamma), STOCKS / inverse_share)


def hungry_once(period):
    """Only in one period of 30 is anything eaten, so only there is the edge a pole."""
    model = eater(f"where(period == {period}, crra(c, 3), -c)", "0.9 * (x - c)", 0.95, horizon=30)
    return Saver(model, STOCKS, 0.95**period * (0.9**period * STOCKS) ** -2 / -2, None)


def subsistence(gamma):
    """The return pays for the subsistence at the edge, which is 1."""
    model = eater(
        f"crra(c - 0.04, {gamma})", "1.04 * x - c", 0.9, 1, 2, actions={"c": {"min": 0.04, "max": "1.04 * x - 1"}}
    )
    values, consumption = by_return(gamma, 0.9, 1.04 ** (1 - gamma), 1.04 * STOCKS)
    return Saver(model, 1 + STOCKS, values, 0.04 + consumption)


def natural_debt_limit():
    actions = {"c": {"min": 0, "max": "1.03 * x + 0.7 + 0.7 / 0.03"}}
    model = eater("crra(c, 3)", "1.03 * x + 0.7 - c", 0.93, "-0.7 / 0.03", 10, actions=actions)
    assets = np.array([-20.0, 0.0, 8.0])
    return Saver(model, assets, *by_return(3, 0.93, 1.03**-2, 1.03 * (assets + 0.7 / 0.03)))


def landfill(gamma):
    """The pole is at the top: x is the room that has been used."""
    model = eater(f"crra(c, {gamma})", "x + c", 0.95, actions={"c": {"min": 0, "max": "1 - x"}})
    return Saver(model, 1 - STOCKS, *by_return(gamma, 0.95, 0.0 if gamma == 1 else 1.0))


def fishery(elasticity, beta):
    saved = elasticity * beta
    level = (math.log(1 - saved) + saved * math.log(saved) / (1 - saved)) / (1 - beta)
    model = eater("log(c)", f"(x - c)^{elasticity}", beta)
    return Saver(model, STOCKS, level + np.log(STOCKS) / (1 - saved), (1 - saved) * STOCKS)


def brock_mirman():
    alpha, beta = 0.3, 0.95
    saved = alpha * beta
    actions = {"k": {"min": 0, "max": 1}}
    model = eater("log(x^0.3 - k)", "k", beta, actions=actions, feasible="k < x^0.3")
    level = (math.log(1 - saved) + saved * math.log(saved) / (1 - saved)) / (1 - beta)
    return Saver(model, STOCKS, level + alpha * np.log(STOCKS) / (1 - saved), None)


def switching_return(gamma):
    returns = np.array([0.97, 1.0])
    matrix = np.array([[0.8, 0.2], [0.3, 0.7]])
    inverse_shares = np.ones(2)
    for _ in range(20_000):
        inverse_shares = 1 + (0.9 * returns ** (1 - gamma) * (matrix @ inverse_shares**gamma)) ** (1 / gamma)
    chain = {"R": {"values": returns.tolist(), "matrix": matrix.tolist()}}
    model = eater(f"crra(c, {gamma})", "R * (x - c)", 0.9, states=chain)
    values = inverse_shares[0] ** gamma * STOCKS ** (1 - gamma) / (1 - gamma)
    return Saver(model, STOCKS, values, STOCKS / inverse_shares[0], {"R": 0.97})


def portfolio():
    def moment(share):
        return np.mean((0.95 + share * (np.array([0.91, 1.0]) - 0.95)) ** -3)

    best = optimize.minimize_scalar(moment, bounds=(0, 1), method="bounded", options={"xatol": 1e-10})
    actions = {"c": {"min": 0, "max": "x"}, "s": {"min": 0, "max": 1}}
    shocks = {"R": {"distribution": "discrete", "values": [0.91, 1]}}
    model = eater("crra(c, 4)", "(0.95 + s * (R - 0.95)) * (x - c)", 0.8, actions=actions, shocks=shocks)
    return Saver(model, STOCKS, *by_return(4, 0.8, best.fun))


def as_cost():
    plain = cake(2)
    return plain._replace(model=plain.model | {"objective": "minimize", "reward": "1 / c"}, values=-plain.values)


def large_cake():
    model = eater("crra(c, 5)", "x - c", 0.95, high=1e6)
    return Saver(model, 1e6 * STOCKS, *by_return(5, 0.95, 1.0, 1e6 * STOCKS))


SAVERS = {
    **{f"cake, gamma {gamma}": cake(gamma) for gamma in (1, 1.05, 2, 7, 10, 25)},
    "log cake that spoils": cake(1, 0.99, 0.95),
    "log cake that halves": cake(1, 0.9, 0.5),
    "cake that spoils, barely finite": cake(2, 0.95, 0.955),
    "cake that grows": cake(3, 0.9, 1.05),
    "impatient": cake(4, 0.3),
    "patient": cake(2, 0.999),
    "two returns, log": two_returns(1, 0.95, 0.5),
    "two returns": two_returns(3, 0.9, 0.92),
    "uniform return": uniform_return(5, 0.85, 0.93),
    "a constant in the utility": with_constant(1.5),
    "five periods": mortal(6, 5, 1.0),
    "sixty periods": mortal(3, 60, 0.8),
    "a bequest": mortal(2, 10, 0.9, bequest=2.0),
    "a pole in period 7 only": hungry_once(7),
    "subsistence": subsistence(4),
    "natural debt limit": natural_debt_limit(),
    "landfill": landfill(5),
    "log landfill": landfill(1),
    "fishery": fishery(0.5, 0.9),
    "increasing returns": fishery(1.05, 0.9),
    "Brock and Mirman": brock_mirman(),
    "switching return": switching_return(4),
    "portfolio": portfolio(),
    "as a cost": as_cost(),
    "a cake of a million": large_cake(),
}
