import errno
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, as_json, command, drift, simple

import fvi_cli

CSV = "state,action,next_state,probability,reward\n=a,go,b,1,1\nb,go,=a,1,0\n"


@pytest.mark.parametrize(
    ("config", "state"),
    [
        ({"model": "growth", "accuracy": 1e-3}, {"y": [0.3, 1.1]}),
        (
            {"model": "savings", "horizon": 3, "approximator": {"method": "schoenberg", "nodes": 20}},
            {"a": [0, 7], "z": 1.5},
        ),
        (
            {"model": "storage", "approximator": {"method": "nearest", "nodes": 9}, "integration": {"method": "cells"}},
            {"y": 9},
        ),
        (
            {"model": "storage_correlated", "approximator": {"method": "simplex", "points": "sobol", "nodes": 12}},
            {"s": 4, "h": 2},
        ),
        ({"model": drift(2), "approximator": {"method": "self", "nodes": 64}}, {"x": [[0.1, 0.2], [0.5, 0.9]]}),
        ({"model": "toymaker", "horizon": 10**9, "accuracy": 1e-3}, {"state": [1, 2]}),
        ({"model": "forest"}, {"state": 1}),
    ],
)
def test_a_saved_run_is_the_same_run(config, state):
    run = fvi_cli.solve(config)
    again = fvi_cli.load_run(run.save("out"))
    assert again.summary == run.summary
    assert np.array_equal(again.value(**state), run.value(**state))
    for period in (0, 2) if "horizon" in config else (0,):
        assert str(again.policy(period, **state)) == str(run.policy(period, **state))
    assert fvi_cli.bounds(again).summary["best"]["value_error"]["value"] == pytest.approx(
        run.summary["best"]["value_error"]["value"]
    )


@pytest.mark.parametrize("name", ["growth", "shop", "replacement"])
def test_format_1_always_opens(name):
    """The opened run must give the numbers that the version which saved it wrote down."""
    folder = ROOT / "tests/fixtures/format-1" / name
    run = fvi_cli.load_run(folder)
    for point in json.loads((folder / "run.json").read_text())["summary"]["points"]:
        assert run.value(**point["state"]) == pytest.approx(point["value"], rel=1e-12)
        action = point["action"]
        if name == "growth":  # A report's continuous action comes from a search, and `policy` from the saved table.
            saved = np.load(folder / "solution.npz")
            action = pytest.approx(
                {"k": np.interp(point["state"]["y"], saved["table_axis_0"], saved["table_actions"].ravel())}
            )
        assert run.policy(**point["state"]) == action
    assert as_json("bounds", folder)["points"][0]["value"] == pytest.approx(run.summary["points"][0]["value"])
    assert as_json("simulate", folder, "--paths", 5)["paths"]
    assert as_json("export", folder)["rows"]


def test_the_key_follows_the_content():
    def name(**overrides):
        return fvi_cli.solve({"discount": 0.5, "table": {"file": "t.csv"}}, overrides).save("out")

    Path("t.csv").write_text(CSV)
    first = name(solver={"tolerance": "1e-6"})
    assert first == name(solver={"tolerance": "0.000001", "method": "Auto"}) != name(seed=1)
    Path("t.csv").write_text(CSV.replace(",1,1", ",1,3"))
    assert name(solver={"tolerance": "1e-6"}) != first
    assert fvi_cli.load_run(first).value(state="=a") == pytest.approx(4 / 3)


def test_a_name_cannot_lead_out_of_the_folder():
    folder = fvi_cli.solve(simple(name="../../évil/$(x)"), {"approximator.nodes": 2}).save("out")
    assert folder.parent == Path("out") and folder.name.startswith("evil-x-")


def test_solving_again_keeps_the_bounds_that_were_saved():
    folder = fvi_cli.bounds("toymaker").save("out")
    assert fvi_cli.solve("toymaker").save("out") == folder
    assert fvi_cli.load_run(folder).summary["all_bounds"]


def test_a_full_disk_leaves_nothing_and_loses_nothing(monkeypatch):
    kept = fvi_cli.solve("forest").save("out")

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    solved, swept = command("solve", "toymaker", "--out", "out"), command("sweep", "forest", "--force", "--out", "out")
    assert (solved.exit_code, swept.exit_code) == (2, 3)
    assert "Value and policy" in solved.stdout and "No space" in solved.stderr
    assert list(Path("out").iterdir()) == [kept] and fvi_cli.load_run(kept).summary["status"] == "converged"


def test_damaged_and_newer_runs_are_refused():
    folder = fvi_cli.solve("growth", {"approximator.nodes": 9}).save("out")
    record, arrays = json.loads((folder / "run.json").read_text()), dict(np.load(folder / "solution.npz"))
    np.savez(folder / "solution.npz", **arrays | {"values": arrays["values"][:3]})
    assert "damaged" in command("bounds", folder).stderr
    (folder / "run.json").write_text(json.dumps(record | {"format": 99}))
    assert "upgrade" in command("bounds", folder).stderr


def test_a_state_out_of_range_is_refused():
    with pytest.raises(fvi_cli.InputError, match="range of y"):
        fvi_cli.solve("growth").value(y=[1, 3])


def test_a_saved_run_takes_new_report_states_and_nothing_else():
    folder = fvi_cli.solve("forest").save("out")
    assert [p["state"] for p in as_json("solve", folder, "--set", "report.at={state: 2}")["points"]] == [{"state": 2}]
    assert "already solved" in command("bounds", folder, "--set", "seed=1").stderr


def test_editing_one_runs_table_changes_no_other():
    Path("t.csv").write_text(CSV)
    edited, other = (fvi_cli.solve({"discount": beta, "table": {"file": "t.csv"}}).save("out") for beta in (0.4, 0.5))
    with (edited / "table.csv").open("r+") as file:
        file.write(CSV.replace(",1,1", ",1,3"))
    assert (other / "table.csv").read_text() == CSV
    assert "changed after the run was solved" in command("bounds", edited).stderr


@pytest.mark.parametrize("header", [b"{'descr': '<f8', 'shape': (2,", b"{'descr': '<f8", b"{[]: 1}", b"\x00\xff\n ("])
def test_a_damaged_array_header_is_an_input_error(header):
    with zipfile.ZipFile("t.npz", "w") as archive:
        archive.writestr("R.npy", b"\x93NUMPY\x01\x00" + len(header).to_bytes(2, "little") + header)
    with pytest.raises(fvi_cli.InputError, match="of plain arrays"):
        fvi_cli.solve({"discount": 0.5, "table": {"file": "t.npz"}})


def test_format_2_always_opens():
    run = fvi_cli.load_run(ROOT / "tests/fixtures/format-2/retirement")
    for point in run.summary["points"]:
        assert run.value(point["period"], **point["state"]) == pytest.approx(point["value"])
        assert run.policy(point["period"], **point["state"])["work"] == point["action"]["work"]


def test_a_run_of_format_3_opens():
    folder = ROOT / "tests/fixtures/format-3/average"
    run = fvi_cli.load_run(folder)
    assert run.bias(state=[0, 1]) == pytest.approx([0.5, -0.5])
    assert as_json("bounds", folder)["points"][0]["value"] == pytest.approx(2)


def test_a_run_whose_done_column_was_ignored_keeps_its_meaning():
    folder = ROOT / "tests/fixtures/format-1/ignored-done"
    assessed = as_json("bounds", folder)
    assert assessed["points"][0]["value"] == pytest.approx(-10)
    assert assessed["best"]["value_error"]["value"] < 1e-7
    assert "'done' are not used" in assessed["warnings"][0]
