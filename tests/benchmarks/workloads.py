"""The benchmark problems. Each function writes any inputs into a folder and returns a `Workload`."""

from dataclasses import dataclass, field
from functools import partial

import consumers
import numpy as np

import fvi_cli
from fvi_cli.solvers.operators.build import build_operator


@dataclass
class Workload:
    config: dict
    peers: dict = field(default_factory=dict)  # a function of peers.py, or "array", and how far its answer may be
    inputs: str = ""
    target: str = ""
    answer: str = "value"


def _operator(config):
    problem = fvi_cli.load(config, {"solver.engine": "array"})
    return build_operator(problem.model, problem.plan)


def _saved(folder, name, /, **arrays):
    np.savez(path := folder / f"{name}.npz", **arrays)
    return str(path)


def growth(folder, scale=1):
    config = {
        "model": "growth",
        "approximator": {"method": "linear", "nodes": 1000 * scale},
        "integration": {"method": "monte_carlo", "nodes": 250},
        "solver": {"tolerance": 1e-6},
        "report": {"at": [{"y": y} for y in (0.3, 1.0, 1.8)]},
    }
    draws = np.random.default_rng(0).permutation(_operator(config).rule.points["u"])
    return Workload(config, {"growth": 3e-3}, _saved(folder, "growth", draws=draws), "100x, aim 500x")


def growth_grid(folder, scale=1):
    at = [{"k": f"0.5 * steady + {share}", "z": 1} for share in (0.01, 0.07)]
    parameters = {"step": 1e-5 / scale, "count": 17820 * scale}
    config = {"model": "growth_grid", "parameters": parameters, "solver": {"tolerance": 2e-6}, "report": {"at": at}}
    chain = fvi_cli.load(config).model.chains[0]
    inputs = _saved(folder, "grid", levels=chain.values, chain=chain.matrix)
    return Workload(config, {"growth_grid": 4e-6}, inputs, "15x, aim 30x")


def _table(folder, name, beta, rewards, columns, chances):
    states, actions, successors = columns.shape
    path = _saved(
        folder,
        name,
        R=rewards.ravel(),
        s_indices=np.repeat(np.arange(states), actions),
        a_indices=np.tile(np.arange(actions), states),
        data=chances.ravel(),
        indices=columns.ravel().astype(np.int32),
        indptr=np.arange(states * actions + 1, dtype=np.int32) * successors,
        beta=beta,
    )
    model = {"discount": beta, "table": {"file": path}}
    return {
        "model": model,
        "solver": {"tolerance": 1e-6},
        "report": {"at": [{"state": 0}, {"state": states - 1}]},
    }, path


def random_mdp(folder, scale=1):
    """Ten actions, each with ten successors that are drawn uniformly from all states."""
    rng = np.random.default_rng(0)
    states = round(100_000 * scale)
    columns = rng.integers(states, size=(states, 10, 10), dtype=np.int32)
    chances = rng.random(columns.shape)
    chances /= chances.sum(axis=2, keepdims=True)
    config, path = _table(folder, f"random{scale}", 0.99, rng.random((states, 10)), columns, chances)
    return Workload(config, {"quantecon_modified": 4e-6, "mdpsolver": 2e-4}, path, "2.5x, aim 4x")


def random_average(folder, scale=1):
    table = random_mdp(folder, scale)
    config = table.config | {"model": table.config["model"] | {"discount": 1}, "criterion": "average"}
    return Workload(config, {"mdpsolver_average": 1e-5}, table.inputs, "2x")


def gridworld(folder, scale=1):
    """Each step costs 1 until the corner is reached. It goes to either side one time in ten."""
    side = round(1000 * scale**0.5)
    row, column = np.divmod(np.arange(side * side, dtype=np.int32), side)
    steps = [(-1, 0), (0, 1), (1, 0), (0, -1)]
    ends = [np.clip(row + down, 0, side - 1) * side + np.clip(column + right, 0, side - 1) for down, right in steps]
    columns = np.column_stack(ends)[:, [[action, action - 1, (action + 1) % 4] for action in range(4)]]
    columns[0] = 0
    rewards = np.full(columns.shape[:2], -1.0)
    rewards[0] = 0.0
    chances = np.broadcast_to([0.8, 0.1, 0.1], columns.shape)
    config, path = _table(folder, f"gridworld{scale}", 1, rewards, columns, chances)
    return Workload(config, {"sparse_value_iteration": 1e-4}, path, "under 2,000 MB")


def inventory(folder, scale=1):
    levels = 20_000 * scale
    stock, order, demand = np.ogrid[:levels, :20, :12]
    on_hand, odds = np.minimum(stock + order, levels - 1), np.array([1, 2, 4, 7, 10, 12, 12, 10, 7, 4, 2, 1]) / 72
    profit = 8 * np.minimum(on_hand, demand) - 2 * order - 10 * (order > 0) - 0.01 * on_hand
    columns = np.maximum(on_hand - demand, 0)
    config, path = _table(
        folder, f"inventory{scale}", 0.999, profit @ odds, columns, np.broadcast_to(odds, columns.shape)
    )
    return Workload(config, {"quantecon_policy": 4e-6, "mdpsolver": 2e-3}, path, "2x, aim 4x")


def savings(folder, scale=1):
    config, inputs = consumers.savings(partial(_saved, folder, "savings"))
    config["approximator"]["nodes"] *= scale
    return Workload(config, {"endogenous_grid": 2 * consumers.SAVINGS_ERROR}, inputs, "1x, aim 2x", "saved")


def _beside_hark(folder, name, scale):
    config, inputs = consumers.beside_hark(name, partial(_saved, folder, name))
    config["approximator"]["nodes"] *= scale
    return Workload(config, {"hark": 2 * consumers.HARK_ERROR}, inputs, "3x, aim 10x", "c")


def buffer_stock(folder, scale=1):
    return _beside_hark(folder, "buffer_stock", scale)


def life_cycle(folder, scale=1):
    return _beside_hark(folder, "life_cycle", scale)


def _labor(k, z):
    config = {"model": "growth_labor", "integration": {"nodes": 5}, "solver": {"post_decision": True}}
    config["approximator"] = {"method": "linear", "nodes": {"k": k, "z": z}}
    return Workload(config | {"report": {"at": [{"k": 1, "z": 0}]}}, {"array": 1e-7}, target="5x, aim 10x")


def labor_small(folder, scale=1):
    return _labor(143 * scale, 9)


def labor_large(folder, scale=1):
    return _labor(500 * scale, 33)


def drift(folder, scale=1):
    model = {
        "discount": 0.9,
        "states": {"x": {"min": 0, "max": 1, "dimension": 8}},
        "actions": {"effort": {"values": ["low", "high"]}},
        "definitions": {"m": "where(effort == high, 0.4, 0.3) + 0.3 * x"},
        "reward": "mean(x) - where(effort == high, 0.05, 0)",
        "transition": {"x": {"distribution": "beta", "a": "4 * m", "b": "4 * (1 - m)"}},
    }
    config = {
        "model": model,
        "approximator": {"method": "self"},
        "integration": {"method": "monte_carlo", "nodes": 8192 * scale},
        "solver": {"tolerance": 1e-6},
        "report": {"at": [{"x": 0.5}]},
    }
    return Workload(config, {"dense_weights": 3e-6}, _saved(folder, "drift", points=_operator(config).points), "5x")


_GROWTH = (growth, growth_grid, labor_small, labor_large)
_TABLES = (random_mdp, random_average, gridworld, inventory)
_EVERY = (*_GROWTH, savings, buffer_stock, life_cycle, *_TABLES, drift)
WORKLOADS = {workload.__name__: workload for workload in _EVERY}
