"""A node whose value is minus infinity has no weight at any other node, on either engine."""

import numpy as np
import pytest
from helpers import solution


@pytest.mark.parametrize(("engine", "threads"), [("array", 1), ("compiled", 1), ("compiled", 2)])
@pytest.mark.parametrize(
    ("top", "nodes", "spacing"), [(1, 2, "even"), (0.3, 2, "even"), (0.7, 12, "even"), (1.1, 50, "even"), (0.3, 9, 2)]
)
def test_staying_on_the_node_beside_a_dead_one(engine, threads, top, nodes, spacing, monkeypatch):
    """h never moves, so the value is (log(h) - 1) / (1 - discount), whatever k does."""
    monkeypatch.setenv("FVI_THREADS", str(threads))
    model = {
        "discount": 0.9,
        "states": {"k": {"min": 1, "max": 2}, "h": {"min": 0, "max": top}},
        "actions": {"a": {"values": [0]}},
        "shocks": {"u": {"distribution": "uniform", "min": 1, "max": 2}},
        "reward": "log(h) - 1",
        "transition": {"k": "u", "h": "h"},
    }
    approximator = {"nodes": {"k": 200, "h": nodes}, "spacing": {"h": spacing}}
    found = solution(model, approximator=approximator, solver__engine=engine)
    with np.errstate(divide="ignore"):
        truth = (np.log(found.operator.states[:, 1]) - 1) / 0.1
    assert found.values == pytest.approx(truth, abs=1e-7)
