"""A policy table as pieces for the kernel, on each of which the finite actions are fixed and the others multilinear."""

from functools import cache

import numpy as np

from fvi_cli.approximation import Nodes
from fvi_cli.arrays import EPS, Array, product
from fvi_cli.error_bounds.certificates.boxes.evaluator import Boxes, Pieces, new_boxes, one_for_each
from fvi_cli.model.model import Model
from fvi_cli.solvers.mixed_actions import MixedActions
from fvi_cli.solvers.policy_table import PolicyTable


def as_pieces(model: Model, states: Array, lefts: Array, rights: Array, corners: Array) -> Pieces:
    """With the extras that `under_a_policy` reads. `corners` is [piece, corner of its cell, row of actions]."""
    count, corner_count, _ = corners.shape
    first_cases = model.finite_index(states) * model.choice_count
    ends = np.stack((lefts, rights), axis=-1).reshape(count, -1)
    if not model.taste_scale:
        controls = corners[:, :, len(model.choices) : len(model.actions)].transpose(0, 2, 1).reshape(count, -1)
        return one_for_each(first_cases + model.finite_index(corners[:, 0], model.choices), np.hstack((ends, controls)))

    mixed = MixedActions.from_rows(model, corners.reshape(count * corner_count, -1))
    probabilities = mixed.probabilities.reshape(count, corner_count, -1)
    by_choice = mixed.controls.reshape(count, corner_count, model.choice_count, len(model.controls))
    tastes = mixed.mean_tastes().reshape(count, corner_count)
    pieces, choices = np.nonzero(probabilities.any(axis=1))
    own_controls = by_choice[pieces, :, choices].transpose(0, 2, 1).reshape(len(pieces), -1)
    extras = np.hstack((ends[pieces], own_controls, probabilities[pieces, :, choices], tastes[pieces]))
    return Pieces(np.searchsorted(pieces, np.arange(count + 1)), first_cases[pieces] + choices, extras)


def at_points(model: Model, states: Array, actions: Array) -> tuple[Pieces, Boxes]:
    """Pieces and boxes of zero width, for enclosing the residual at single states under given actions."""
    x = model.coordinates(states)
    corners = np.repeat(actions[:, None], 2 ** x.shape[1], axis=1)
    return as_pieces(model, states, x, x + 1 + np.abs(x), corners), new_boxes(x, x, np.arange(len(x)))


class PolicyPieces:
    """A piece is a cell over which the table blends its actions, or else the part of one that is nearest a corner."""

    def __init__(self, table: PolicyTable) -> None:
        self.table = table
        model = table.model
        axes = table.nodes.axes
        left_states = model.grid(Nodes(tuple(axis[:-1] for axis in axes)).points)
        lefts = model.coordinates(left_states)
        rights = model.coordinates(model.grid(Nodes(tuple(axis[1:] for axis in axes)).points))
        middles = (lefts + rights) / 2
        finite_columns = left_states[:, : len(model.discrete)]
        is_whole = table.blends(np.hstack((finite_columns, middles)))

        whole = np.flatnonzero(is_whole)
        cut = np.repeat(np.flatnonzero(~is_whole), 2 ** len(axes))
        is_upper = np.tile(product([np.array([0, 1])] * len(axes)), (int((~is_whole).sum()), 1)) == 1
        # The halves overlap a little, since rounding decides which node is nearest to a point in the middle.
        overlap = 16 * EPS * np.array([np.abs(axis).max() for axis in axes])
        lows = np.vstack((lefts[whole], np.where(is_upper, np.maximum(middles - overlap, lefts)[cut], lefts[cut])))
        highs = np.vstack((rights[whole], np.where(is_upper, rights[cut], np.minimum(middles + overlap, rights)[cut])))
        cells = np.concatenate((whole, cut))
        self.boxes = new_boxes(lows, highs, np.arange(len(cells)))
        self._states = np.hstack((finite_columns[cells], (lows + highs) / 2))
        self._lefts = lefts[cells]
        self._rights = rights[cells]
        self.pieces = cache(self._pieces)

    def _pieces(self, attempt: int) -> Pieces:
        """The table's own actions are attempt 0. Where one attempt is infeasible, the policy makes the next."""
        corners = self.table.corners(self._states, attempt)
        return as_pieces(self.table.model, self._states, self._lefts, self._rights, corners)
