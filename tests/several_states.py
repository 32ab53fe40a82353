"""Published models with several states or actions whose answers are known, each written in the plainest way."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are


class Known(NamedTuple):
    config: dict
    value: Any  # of a report state, as a mapping
    actions: Any  # likewise, by name


def _known(model, at, value, actions):
    return Known({"model": model, "report": {"at": at}}, value, actions)


def span(low, high, **more):
    return {"min": low, "max": high, **more}


def leisure(outside="extend"):
    """Brock and Mirman's economy with hours and persistent shocks (King, Plosser and Rebelo 1988, section 3)."""
    alpha, beta, rho, psi = 0.35, 0.96, 0.9, 1.8
    model = {
        "discount": beta,
        "states": {"k": span(0.03, 0.1, outside=outside), "z": span(-0.25, 0.25, outside=outside)},
        "actions": {"hours": span(0, 1), "c": span(0, "y")},
        "shocks": {"e": {"distribution": "normal", "sd": 0.015}},
        "definitions": {"y": f"exp(z) * k^{alpha} * hours^{1 - alpha}"},
        "reward": f"log(c) + {psi} * log(1 - hours)",
        "transition": {"k": "y - c", "z": f"{rho} * z + e"},
    }
    saved = alpha * beta
    hours = (1 - alpha) / (1 - alpha + psi * (1 - saved))
    of_output = 1 / (1 - saved)
    flow = np.log(1 - saved) + psi * np.log(1 - hours) + saved * of_output * np.log(saved)
    level = (flow + of_output * (1 - alpha) * np.log(hours)) / (1 - beta)

    def value(s):
        return level + of_output * (alpha * np.log(s["k"]) + s["z"] / (1 - beta * rho))

    def actions(s):
        return {"hours": hours, "c": (1 - saved) * np.exp(s["z"]) * s["k"] ** alpha * hours ** (1 - alpha)}

    return _known(model, [{"k": 0.06, "z": 0}, {"k": 0.045, "z": -0.05}, {"k": 0.08, "z": 0.04}], value, actions)


def two_species():
    """Fischer and Mirman's (1996) fishery, in which each species' growth depends on both stocks."""
    beta = 0.9
    growth = np.array([[0.5, 0.2], [0.15, 0.6]])
    model = {
        "discount": beta,
        "states": {"x": span(0.02, 1), "y": span(0.02, 1)},
        "actions": {"left_x": span(0.005, "x"), "left_y": span(0.005, "y")},
        "reward": "log(x - left_x) + log(y - left_y)",
        "transition": {"x": "left_x^0.5 * left_y^0.2", "y": "left_x^0.15 * left_y^0.6"},
    }
    slopes = np.linalg.solve(np.eye(2) - beta * growth.T, np.ones(2))
    left = 1 - 1 / slopes
    level = (np.log(1 - left) + (slopes - 1) * np.log(left)).sum() / (1 - beta)

    def value(s):
        return level + slopes @ np.log([s["x"], s["y"]])

    def actions(s):
        return {"left_x": left[0] * s["x"], "left_y": left[1] * s["y"]}

    return _known(model, [{"x": 0.3, "y": 0.3}, {"x": 0.8, "y": 0.1}, {"x": 0.15, "y": 0.6}], value, actions)


def sectors():
    """Long and Plosser's (1983) two sectors, each of which uses both goods: two states and four actions."""
    beta = 0.95
    shares = np.array([[0.3, 0.2], [0.1, 0.4]])
    model = {
        "discount": beta,
        "states": {"y1": span(0.05, 0.6, outside="extend"), "y2": span(0.05, 0.6, outside="extend")},
        "actions": {
            "x11": span(0, "y1"),
            "x21": span(0, "y1 - x11"),
            "x12": span(0, "y2"),
            "x22": span(0, "y2 - x12"),
        },
        "shocks": {"u": {"distribution": "lognormal", "sigma": 0.05, "dimension": 2}},
        "reward": "log(y1 - x11 - x21) + log(y2 - x12 - x22)",
        "transition": {"y1": "u[0] * x11^0.3 * x12^0.2", "y2": "u[1] * x21^0.1 * x22^0.4"},
    }
    slopes = np.linalg.solve(np.eye(2) - beta * shares.T, np.ones(2))
    inputs = beta * slopes[:, None] * shares / slopes
    level = (-np.log(slopes).sum() + beta * (slopes[:, None] * shares * np.log(inputs)).sum()) / (1 - beta)

    def value(s):
        return level + slopes @ np.log([s["y1"], s["y2"]])

    def actions(s):
        return {f"x{i + 1}{j + 1}": inputs[i, j] * s[f"y{j + 1}"] for i in range(2) for j in range(2)}

    return _known(model, [{"y1": 0.2, "y2": 0.2}, {"y1": 0.4, "y2": 0.15}], value, actions)


def habit():
    """Growth with a multiplicative habit, as in Abel (1990), and full depreciation."""
    alpha, beta, weight = 0.3, 0.95, 0.5
    model = {
        "discount": beta,
        "states": {"k": span(0.05, 0.5), "past": span(0.1, 0.8)},
        "actions": {"c": span(0.1, f"k^{alpha} - 0.05")},
        "reward": f"log(c) - {weight} * log(past)",
        "transition": {"k": f"k^{alpha} - c", "past": "c"},
    }
    saved = alpha * beta
    scale = 1 - beta * weight
    level = scale * (np.log(1 - saved) + saved / (1 - saved) * np.log(saved)) / (1 - beta)

    def value(s):
        return level + scale * alpha / (1 - saved) * np.log(s["k"]) - weight * np.log(s["past"])

    def actions(s):
        return {"c": (1 - saved) * s["k"] ** alpha}

    return _known(model, [{"k": 0.1, "past": 0.3}, {"k": 0.3, "past": 0.5}], value, actions)


def investment():
    """Hayashi's (1982) firm with constant returns: its value is capital times a q that follows demand."""
    beta, delta, rho, cost, sd = 0.94, 0.1, 0.7, 8.0, 0.02
    model = {
        "discount": beta,
        "states": {"k": span(0.5, 2, outside="extend"), "p": span(0.05, 0.3, outside="extend")},
        "actions": {"i": span(-0.2, 0.4)},
        "shocks": {"e": {"distribution": "normal", "sd": sd}},
        "reward": f"k * (p - i - {cost / 2} * (i - {delta})^2)",
        "transition": {"k": f"k * (1 - {delta} + i)", "p": f"0.17 + {rho} * (p - 0.17) + e"},
    }
    # q(p) = max over i of the reward at k = 1 plus beta (1 - delta + i) E q(p'), by collocation.
    nodes = 0.17 + 0.3 * np.cos(np.linspace(0, np.pi, 12))
    draws, weights = np.polynomial.hermite_e.hermegauss(9)

    def step(q, p):
        later = beta * q(0.17 + rho * (np.asarray(p)[..., None] - 0.17) + sd * draws) @ weights / weights.sum()
        i = delta + (later - 1) / cost
        return p - i - cost / 2 * (i - delta) ** 2 + (1 - delta + i) * later, i

    q = np.polynomial.Chebyshev([1.0])
    for _ in range(1500):
        q = np.polynomial.Chebyshev.fit(nodes, step(q, nodes)[0], 11)
    at = [{"k": 1, "p": 0.17}, {"k": 1.3, "p": 0.13}]
    return _known(model, at, lambda s: s["k"] * q(s["p"]), lambda s: {"i": step(q, s["p"])[1]})


def regulator(count, outside="extend", seed=0):
    """A linear-quadratic regulator with so many states and as many actions. Riccati's equation has the answer."""
    rng = np.random.default_rng(seed)
    beta, sd = 0.9, 0.05
    moves = (0.6 * np.eye(count) + rng.uniform(-0.2, 0.2, (count, count)) / count).round(3)
    sums = [" + ".join(f"{entry} * x[{j}]" for j, entry in enumerate(row)) for row in moves]
    model = {
        "objective": "minimize",
        "discount": beta,
        "states": {"x": span(-1, 1, dimension=count, outside=outside)},
        "actions": {"u": span(-0.6, 0.6, dimension=count)},
        "shocks": {"e": {"distribution": "normal", "sd": sd}},
        "reward": "sum(x^2) + 2 * sum(u^2)",
        "transition": {"x": [f"{own} + u[{i}] + e" for i, own in enumerate(sums)]},
    }
    eye = np.eye(count)
    p = solve_discrete_are(np.sqrt(beta) * moves, np.sqrt(beta) * eye, eye, 2 * eye)
    gain = np.linalg.solve(2 * eye + beta * p, beta * p @ moves)

    def value(s):
        return s["x"] @ p @ s["x"] + beta / (1 - beta) * sd**2 * p.sum()

    at = [{"x": rng.uniform(-0.4, 0.4, count).round(2).tolist()} for _ in range(2)]
    return _known(model, at, lambda s: value({"x": np.array(s["x"])}), lambda s: {"u": -gain @ s["x"]})


def true_errors(known, point):
    """The error of the value, and the largest of each action, as `points[].error` lays them out."""
    actions = known.actions(point["state"])
    errors = {name: np.abs(np.subtract(point["action"][name], true)).max() for name, true in actions.items()}
    return abs(point["value"] - known.value(point["state"])), errors
