"""Policies whose linear systems have no single solution."""

import json

import numpy as np
import pytest
from helpers import process

import fvi_cli
from fvi_cli.solvers import linear_systems
from fvi_cli.solvers.chain import Chain, Rows

GAMBLER = {
    "discount": 1,
    "states": {"capital": {"min": 0, "max": 100, "step": 1}},
    "actions": {"stake": {"min": 0, "max": 50, "step": 1}},
    "shocks": {"win": {"distribution": "discrete", "values": [0, 1], "probabilities": [0.6, 0.4]}},
    "feasible": "stake <= min(capital, 100 - capital)",
    "reward": "capital < 100 and win and capital + stake == 100",
    "transition": {"capital": "capital + (2 * win - 1) * stake"},
}


def test_the_gamblers_bounds_come_out_as_clean_json(tmp_path):
    """From 50, bold play stakes everything once, and wins with probability 0.4."""
    config = tmp_path / "gambler.yaml"
    config.write_text(json.dumps({"model": GAMBLER, "horizon": 200, "report": {"at": [{"capital": 50}]}}))
    result = process("bounds", config, "--no-save", "--format", "json")
    assert (result.returncode, result.stderr) == (0, "")
    assert json.loads(result.stdout)["points"][0]["value"] == pytest.approx(0.4)


def test_a_discount_above_one_that_meets_an_eigenvalue():
    """The first state stays with probability 1/2 at a discount of 2, so it earns 1 in each of the 9 periods."""
    table = {"rewards": [[1], [0]], "probabilities": [[[0.5, 0.5]], [[0, 1]]]}
    run = fvi_cli.bounds({"discount": 2, "table": table}, {"horizon": 9})
    intervals = [row for row in run.summary["bounds"] if row.get("encloses") == "value"]
    assert intervals and all(row["lower"][0] <= 9 <= row["upper"][0] for row in intervals)


def test_lapack_reports_a_singular_system():
    rows = Rows(np.arange(4), np.arange(3), np.array([1.0, 2.0, 1.0]))  # At a discount of 1/2, row 1 is all zeros.
    singular, regular = (Chain(np.ones(3), beta, rows.multiplier(3), np.ones((1, 1)), 0.0) for beta in (0.5, 0.25))
    assert linear_systems.dense(singular, rows) is None
    assert linear_systems.banded(singular, rows, 0, 0) is None
    assert linear_systems.banded(regular, rows, 0, 0) == pytest.approx([4 / 3, 2, 4 / 3])
