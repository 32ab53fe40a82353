"""The text of a formula kernel's entry points: the loops over states that Python calls.

Each takes the model's `data`, one thread's `scratch`, and the rows from `start` to `stop`.
"""

from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array


class Data(NamedTuple):
    """What a kernel reads of its model, and none of which is in its source."""

    constant: Array
    table: Array  # uneven axes, finite states' values and indexed lists, end to end
    bucket: Array  # for finding a cell on an uneven axis
    draw: Array  # [draw term, draw]
    weight: Array
    reals: Array  # the approximator's `packed`
    ints: Array
    discount: float


class Scratch(NamedTuple):
    """What one thread writes while it is at one state."""

    action: Array  # the trial, and then the payoff's terms that its last action leaves fixed
    best_value: Array
    best_action: Array
    guess: Array  # for each continuous action: where its next search starts,
    stride: Array  # with what stride,
    at_end: Array  # and whether the trial is at an end of its range
    points: Array  # of the scans
    heights: Array
    peaks: Array
    unfinished: Array  # how many searches ran out of steps
    outcomes: Array  # of the draws, and their chances, for a soft minimum
    chances: Array
    point: Array  # a next state, for the approximator, and its stencil:
    share: Array
    node: Array


def new_scratch(length: int) -> Scratch:
    # np.zeros gives up the interpreter's lock, and a thread would then wait for it again before each block.
    rows = np.empty((len(Scratch._fields), length))
    rows.fill(0.0)
    scratch = Scratch(*rows)
    return scratch._replace(node=scratch.node.view(np.int64))


_DATA_TYPE = "Tuple((f8[::1], f8[::1], i8[::1], f8[:, ::1], f8[::1], f8[::1], i8[::1], f8))"
_SCRATCH_TYPE = f"Tuple(({'f8[::1], ' * (len(Scratch._fields) - 1)}i8[::1]))"
_TYPES = f"{_DATA_TYPE}, {_SCRATCH_TYPE}"
_ARRAYS = (*Data._fields[:-1], *Scratch._fields)

# A context holds bare pointers, since passing arrays from function to function would count references at each call.
COMMON = f"""
Context = namedtuple("Context", "{" ".join(_ARRAYS)} discount draws v terms slack scan rounds row exogenous")

@exact
def for_all_states(data, scratch, v, terms, slack, scan, rounds):
    {", ".join(Data._fields)} = data
    {", ".join(Scratch._fields)} = scratch
    arrays = {", ".join(f"pointer({name})" for name in _ARRAYS)}
    return arrays + (discount, len(weight), pointer(v), pointer(terms), slack, scan, rounds)

@entry("void({_TYPES}, f8[::1], f8[:, ::1], i8[::1], f8[:, ::1], b1, f8[::1], i8, i8)")
def follow(data, scratch, v, terms, exogenous, actions, wants_reward, out, start, stop):
    common = for_all_states(data, scratch, v, terms, 0.0, np.int64(0), np.int64(0))
    for i in range(start, stop):
        c = Context(*(common + (i * terms.shape[1], exogenous[i])))
        for j in range(CHOICES + CONTROLS):
            c.action[j] = actions[i, j]
        if wants_reward:
            hold(c)
            out[i] = payoff(c)
        else:
            out[i] = mean(c)
"""

BEST = f"""
@entry("void({_TYPES}, f8[::1], f8[:, ::1], i8[::1], f8[:, ::1], f8, i8, i8, f8[::1], f8[:, ::1], i8, i8)")
def best(data, scratch, v, terms, exogenous, choices, slack, scan, rounds, values, policy, start, stop):
    width = CHOICES + CONTROLS
    common = for_all_states(data, scratch, v, terms, slack, scan, rounds)
    for i in range(start, stop):
        c = Context(*(common + (i * terms.shape[1], exogenous[i])))
        c.best_value[0] = -math.inf
        for j in range(width):
            c.best_action[j] = policy[i, j]
        for j in range(CONTROLS):
            c.guess[j] = policy[i, CHOICES + j]
            c.stride[j] = policy[i, width + j]
        # Option -1 is the present choice. It goes first, so that it wins ties.
        first = -1 if CHOICES and not math.isnan(policy[i, 0]) else 0
        for option in range(first, len(choices)):
            is_repeat = CHOICES > 0 and option >= 0
            for j in range(CHOICES):
                c.action[j] = policy[i, j] if option < 0 else choices[option, j]
                is_repeat = is_repeat and c.action[j] == policy[i, j]
            if not is_repeat:
                search_0(c)
        values[i] = c.best_value[0]
        for j in range(width):
            policy[i, j] = c.best_action[j]
        for j in range(CONTROLS):
            policy[i, width + j] = c.stride[j]
"""

CHOOSE = f"""
# The choices at one state. Its continuation values and their hull start at `row`, and `largest` is their sup norm.
Menu = namedtuple("Menu", "choices count later hull largest row start")

@entry("void({_TYPES}, f8[:, ::1], f8[:, ::1], f8[:, ::1], i8[::1], f8[:, ::1], f8, f8[::1], i8[::1], i8, i8)")
def choose(data, scratch, later, hull, terms, exogenous, choices, largest, values, chosen, start, stop):
    count = len(choices)
    common = for_all_states(data, scratch, values, terms, 0.0, np.int64(0), np.int64(0))
    moved = 0  # A state's choice tends to move as far as its neighbour's did.
    for i in range(start, stop):
        c = Context(*(common + (i * terms.shape[1], exogenous[i])))
        menu = Menu(pointer(choices), count, pointer(later), pointer(hull), largest, exogenous[i] * count, chosen[i])
        hint = min(max(menu.start + moved, 0), count - 1)
        c.best_value[0] = -math.inf
        c.best_action[0] = hint if len(hull) else 0
        if len(hull):
            search_under_hull(c, menu, hint)
        else:
            try_all(c, menu)
        values[i] = c.best_value[0]
        chosen[i] = int(c.best_action[0])
        moved = chosen[i] - menu.start
"""
