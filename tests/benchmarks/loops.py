"""Equilibrium and estimation, with their peers. Each function returns a `solve`, which gives the numbers to compare."""

import numpy as np

DISCOUNTS = (0.98 / 1.01, 0.999 / 1.01)
WAGE = 0.89  # Output is 1, capital's share 0.11, depreciation 0.025 and interest 0.01.
CAPITAL = 0.11 / 0.035
RHO, SD = 0.966, 0.5  # of log income
MEAN_INCOME = np.cosh(SD / 6**0.5) ** 6  # of a Rouwenhorst chain with 7 values
KRUSELL_SMITH = {
    "model": {
        "parameters": {"beta": 0.98},
        "discount": "beta",
        "states": {"a": {"min": 0, "max": 200}, "z": {"process": "ar1", "rho": RHO, "sd": SD * (1 - RHO**2) ** 0.5}},
        "actions": {"saved": {"min": 0, "max": "min(200, cash)"}},
        "definitions": {"cash": f"1.01 * a + {WAGE / MEAN_INCOME} * exp(z)"},
        "reward": "log(cash - saved)",
        "transition": {"a": "saved"},
    },
    "moments": {"assets": {"mean": "a"}},
    "unknowns": {"beta": dict(zip(("min", "max"), DISCOUNTS))},
    "targets": {"assets": CAPITAL},
    "bounds": {"skip": True},
}


def _found(config):
    import fvi_cli

    return lambda: np.array([each["value"] for each in fvi_cli.solve(config).summary["unknowns"].values()])


def discount_by_fvi(inputs):
    return _found(KRUSELL_SMITH)


def discount_by_sequence_jacobian(inputs):
    """Its standard household, on the fewest nodes that give the discount to 2e-6."""
    from scipy.optimize import brentq
    from sequence_jacobian import grids
    from sequence_jacobian.hetblocks.hh_sim import hh

    income, _, chain = grids.markov_rouwenhorst(rho=RHO, sigma=SD, N=7)
    fixed = {"a_grid": grids.agrid(amax=200, n=1000), "y": WAGE * income, "Pi": chain, "r": 0.01, "eis": 1}

    def excess(beta):
        return hh.steady_state(fixed | {"beta": beta})["A"] - CAPITAL

    return lambda: np.array([brentq(excess, *DISCOUNTS, xtol=1e-7)])


def write_buses(path):
    """As many months as Rust observed, from the model at his estimates."""
    import fvi_cli

    paths = fvi_cli.solve("bus_engine").simulate(paths=37, periods=116, seed=0)
    rows = np.column_stack((paths["mileage"], paths["replace"]))
    np.savetxt(path, rows, "%d", ",", header="mileage,replace", comments="")


def likelihood_by_fvi(inputs):
    ranges = {"RC": {"min": 0, "max": 50}, "theta": {"min": 0, "max": 100}}
    start = {"model": "bus_engine", "parameters": {"RC": 5, "theta": 5}, "bounds": {"skip": True}}
    return _found(start | {"unknowns": ranges, "data": {"file": inputs}})


def likelihood_by_hand(inputs):
    """Newton steps on the fixed point from the last one, exact scores, and BFGS."""
    from scipy.optimize import minimize

    miles = np.arange(90)
    moves = np.zeros((90, 90))
    for driven, chance in enumerate((0.3919, 0.5953, 0.0128)):
        np.add.at(moves, (miles, np.minimum(miles + driven, 89)), 0.9999 * chance)
    reward_slopes = np.array([[0 * miles, -0.001 * miles], [0 * miles - 1, 0 * miles]])  # [choice, unknown, mileage]
    both = np.array([moves, np.tile(moves[0], (90, 1))])

    def objective(x, counts, v):
        for _ in range(100):
            q = x @ reward_slopes + both @ v
            new = np.logaddexp(*q)
            chances = np.exp(q - new)
            system = np.eye(90) - (chances[:, :, None] * both).sum(axis=0)
            if np.abs(new - v).max() < 1e-9:
                break
            v += np.linalg.solve(system, new - v)
        slopes = np.linalg.solve(system, (chances[:, None] * reward_slopes).sum(axis=0).T)
        scores = reward_slopes.transpose(0, 2, 1) + both @ slopes - slopes
        return -(counts * (q - new)).sum(), -np.tensordot(counts, scores, 2)

    def solve():
        mileage, replaced = np.loadtxt(inputs, int, delimiter=",", skiprows=1).T
        counts = np.bincount(90 * replaced + mileage, minlength=180).reshape(2, 90)
        return minimize(objective, [5.0, 5.0], (counts, np.zeros(90)), jac=True, options={"gtol": 1e-4}).x

    return solve
