"""Tables in .mat and .npz files and in sparse matrices: sound, damaged, or overstating their size."""

import contextlib
import struct
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import refusal, values
from scipy import io, sparse

import fvi_cli

# One action, in the order [state, next_state]
MOVES = np.array([[0.5, 0.5, 0], [0, 0.25, 0.75], [1, 0, 0]])
REWARDS = np.array([1.0, 0, 2])
TRUTH = np.linalg.solve(np.eye(3) - 0.9 * MOVES, REWARDS)
TOOLBOX = ["state", "next_state", "action"]


def model(**table):
    return {"discount": 0.9, "table": table}


def cell_array(*matrices):
    cells = np.empty(len(matrices), object)
    for index, matrix in enumerate(matrices):
        cells[index] = matrix
    return cells


LAYOUTS = {
    "dense": np.dstack([MOVES, MOVES]),
    "sparse": sparse.csc_array(MOVES),
    "cells": cell_array(sparse.csc_array(MOVES), MOVES),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "options"),
    [*((name, {"do_compression": packs}) for name in LAYOUTS for packs in (False, True)), ("sparse", {"format": "4"})],
)
def test_no_damaged_byte_can_crash(layout, options):
    io.savemat("t.mat", {"P": LAYOUTS[layout], "note": "text", "R": REWARDS}, **options)
    config = model(file="t.mat", order=TOOLBOX)
    assert values(config) == pytest.approx(TRUTH)
    sound = Path("t.mat").read_bytes()
    for position, byte in enumerate(sound):
        for mask in (0x7F, 0x80):
            Path("t.mat").write_bytes(sound[:position] + bytes([byte ^ mask]) + sound[position + 1 :])
            with contextlib.suppress(fvi_cli.InputError):
                fvi_cli.load(config)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32])
def test_matlabs_other_types_of_number(dtype):
    swap = np.array([[0, 1], [1, 0]], dtype)
    io.savemat("t.mat", {"P": cell_array(swap, sparse.csc_array(swap)), "R": np.array([1, 0], dtype)})
    assert values(model(file="t.mat")) == pytest.approx([1 / 0.19, 0.9 / 0.19])


@pytest.mark.parametrize("wrong", [MOVES * 1j, "text", {"field": 1}, cell_array(cell_array(MOVES))])
def test_what_is_no_real_matrix_is_named(wrong):
    io.savemat("t.mat", {"P": wrong, "R": REWARDS})
    assert "holds something other than real numbers" in refusal(model(file="t.mat"))


def write_tall_sparse_matrix(rows):
    io.savemat("t.mat", {"P": sparse.csc_array(MOVES), "R": REWARDS})
    content = Path("t.mat").read_bytes()
    Path("t.mat").write_bytes(content.replace(struct.pack("=ii", 3, 3), struct.pack("=ii", rows, 3), 1))
    return model(file="t.mat")


def write_empty_array(rows):
    with zipfile.ZipFile("t.npz", "w") as archive, archive.open("R.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (rows, 10**6)})
    return model(file="t.npz")


def write_far_index(rows):
    np.savez("t.npz", R=[1], s_indices=[rows], a_indices=[0], data=[1], indices=[0], indptr=[0, 1])
    return model(file="t.npz")


def hollow_matrix(rows):
    return model(probabilities=[sparse.dok_array((rows, rows))], rewards=REWARDS)


@pytest.mark.parametrize("rows", [30_000_000, 2_100_000_000])
@pytest.mark.parametrize("make", [write_tall_sparse_matrix, write_empty_array, write_far_index, hollow_matrix])
def test_a_size_that_nothing_fills_is_not_allocated(make, rows):
    config = make(rows)
    fvi_cli.load("toymaker")  # The modules that it loads should not count.
    tracemalloc.start()
    try:
        refusal(config)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 10**7


def test_other_names_are_listed():
    np.savez("t.npz", moves=MOVES, R=REWARDS)
    io.savemat("t.mat", {"moves": MOVES, "R": REWARDS}, do_compression=True)
    for file in ("t.npz", "t.mat"):
        assert "the file holds 'moves', 'R'" in refusal(model(file=file))


@pytest.mark.parametrize("kind", ["matrix", "array"])
@pytest.mark.parametrize("form", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
def test_every_sparse_format(form, kind):
    make = getattr(sparse, f"{form}_{kind}")
    by_move = make(REWARDS[:, None] * (MOVES > 0))
    for probabilities, rewards in [
        (make(MOVES), REWARDS),
        (make(MOVES), make(REWARDS[:, None])),
        (make(MOVES), by_move),
        ([make(MOVES)] * 2, [by_move] * 2),
    ]:
        assert values(model(probabilities=probabilities, rewards=rewards)) == pytest.approx(TRUTH)
    assert "sparse matrix cannot be used here" in refusal({"discount": 0.9, "table": make(MOVES)})


@pytest.mark.parametrize("make", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("order", [["next_state", "state", "action"], ["action", "next_state", "state"]])
def test_the_order_counts_with_one_action(make, order):
    by_move = REWARDS[:, None] + np.arange(3) - (MOVES @ np.arange(3))[:, None]
    for rewards in (REWARDS, by_move.T):
        io.savemat("t.mat", {"P": make(MOVES.T), "R": rewards})
        saved = fvi_cli.solve(model(file="t.mat", order=order)).save("out")
        assert fvi_cli.bounds(saved).value(state=np.arange(3)) == pytest.approx(TRUTH)
        assert values(model(probabilities=make(MOVES.T), rewards=rewards, order=order)) == pytest.approx(TRUTH)
    assert "would fit order: [next_state, state, action]" in refusal(model(file="t.mat"))
