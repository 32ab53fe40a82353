"""The search over finite actions at one state, as plain functions that `engine.py` copies into a kernel.

../array/choice_search.py explains the method. `c` is the kernel's `Context`, whose `best_action[0]` holds the index of
the best choice here, and `menu` is its `Menu`.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from fvi_cli.arrays import EPS, Array
from fvi_cli.hull import find_corners
from fvi_cli.solvers.engines.array.choice_search import FEASIBILITY_PROBES
from fvi_cli.solvers.engines.base import TIE_MARGIN

if TYPE_CHECKING:  # The kernel defines these for its model.
    CHOICES = 0

    def payoff(c: Any) -> float: ...


def consider(c: Any, menu: Any, option: int) -> float:
    """Try one choice, keep it if it is the best so far, and return its reward."""
    for j in range(CHOICES):
        c.action[j] = menu.choices[option * CHOICES + j]
    reward = payoff(c)
    total = reward
    if reward != -math.inf:
        total += menu.later[menu.row + option]
    value = c.best_value[0]
    best = c.best_action[0]
    wins_tie = total == value and (option == menu.start or (option < best and best != menu.start))
    # A NaN beats every number and then stays, so that a failure is passed on.
    if (not total <= value or wins_tie) and not math.isnan(value):
        c.best_value[0] = total
        c.best_action[0] = option
    return reward


def try_all(c: Any, menu: Any) -> None:
    for option in range(menu.count):
        consider(c, menu, option)


def majorant(c: Any, menu: Any, option: int) -> float:
    return consider(c, menu, option) + menu.hull[menu.row + option]


def find_feasible(c: Any, menu: Any, hint: int) -> tuple[int, float]:
    """A feasible choice and its majorant, if a few trials find one."""
    height = majorant(c, menu, hint)
    if height != -math.inf:
        return hint, height
    if menu.start >= 0:
        height = majorant(c, menu, menu.start)
        if height != -math.inf:
            return menu.start, height
    for j in range(FEASIBILITY_PROBES):
        consider(c, menu, j * (menu.count - 1) // (FEASIBILITY_PROBES - 1))
    best = int(c.best_action[0])
    return best, majorant(c, menu, best)


def search_under_hull(c: Any, menu: Any, hint: int) -> None:
    """`hint` is where to start. It changes no result, since `menu.start` wins ties."""
    top, height = find_feasible(c, menu, hint)
    if not height > -math.inf:
        try_all(c, menu)
        return
    margin = TIE_MARGIN * EPS * (menu.largest + abs(c.best_value[0]))
    stride = 1
    while True:  # a pattern search for the majorant's top
        highest = -math.inf
        side = top
        for option in (min(top + stride, menu.count - 1), max(top - stride, 0)):
            if option != top and not highest > height:
                beside = majorant(c, menu, option)
                if beside > highest:
                    highest = beside
                    side = option
        if highest > height:
            top = side
            height = highest
            stride *= 2
        elif stride == 1:
            break
        else:
            stride = max(stride // 4, 1)
    if highest >= c.best_value[0] - margin:
        for way in (1, -1):
            option = top + 2 * way
            while 0 <= option < menu.count and majorant(c, menu, option) >= c.best_value[0] - margin:
                option += way


def hulls(later: Array, hull: Array) -> None:
    """Write the upper hull of each row of `later`."""
    count = later.shape[1]
    positions = np.arange(count)
    corners = np.empty(count, np.int64)
    for row in range(len(later)):
        y = later[row]
        for k in range(find_corners(positions, y, corners) - 1):
            left = corners[k]
            right = corners[k + 1]
            for j in range(left, right):
                hull[row, j] = y[left] + (y[right] - y[left]) * (j - left) / (right - left)
        hull[row, count - 1] = y[count - 1]
