"""Running a program over a box, and taking its mean over the shocks.

A program has four sections: what needs no shock, what needs the finite shocks, what needs the continuous ones too, and
what follows the mean. A continuous shock's range is halved, and halved again, wherever a cell leaves much slack.
"""

import math
from typing import Any

from fvi_cli.arrays import EPS
from fvi_cli.error_bounds.certificates.boxes.kernel.conditions import EQUAL, LOOKUP, choose, compare, step
from fvi_cli.error_bounds.certificates.boxes.kernel.functions import function
from fvi_cli.error_bounds.certificates.boxes.kernel.interpolant import interpolate
from fvi_cli.error_bounds.certificates.boxes.kernel.intervals import Pair, plus, size, times, width
from fvi_cli.error_bounds.certificates.boxes.kernel.slots import (
    CENTRE,
    DEFINED,
    DEFINEDNESS,
    HUGE,
    RANGE,
    UNDEFINED,
    add,
    copy_slot,
    get,
    is_ruled_out,
    maximum,
    movement,
    multiply,
    negate,
    put,
    put_range,
    put_slope,
    put_variable,
    slope,
    weigh,
)

# Operations. An instruction is one of these or of the other modules', then its result's slot and three more fields.
ADD = 0
NEGATE = 1
MULTIPLY = 2
WEIGH = 3
MAXIMUM = 4
WHERE = 5
INTERPOLATE = 6
INSTRUCTION = 5

FIRST = 0  # The index 0 has a name so that numba gets it as an int64, and does not compile a callee again for it.

# Sections
BEFORE = 0
EACH_OUTCOME = 1
EACH_CELL = 2
AFTER = 3

# Slots with a fixed meaning, by their place in `m.special`
ALLOWED = 0
CERTAIN_REWARD = 1  # the part that needs no shock
WEIGHT = 2
INTEGRAND = 3
MEAN_WEIGHT = 4
MEAN = 5
RESULT = 6
TOTAL = 7  # of the results of a box's parts
SPARE = 8

# A row of `m.cells`. For a cell with the centre m, DEVIATION bounds E[|e - m|; cell] and SKEW bounds |E[e - m; cell]|.
CELL_LOW = 0
CELL_HIGH = 1
CELL_CENTRE = 2
LEAST_MASS = 3
MOST_MASS = 4
DEVIATION = 5
SKEW = 6
CELL_FIELDS = 7

# A row of the kernel's output
LOWER = 0
UPPER = 1
SURE_LOW = 2  # Somewhere in the box the result is at most this,
SURE_HIGH = 3  # and somewhere at least this.
STATUS = 4
EVALUATIONS = 5
SHOCK_SLACK = 6  # that finer cells could remove
LARGEST_CELL_SLACK = 7
CENTRE_LOW = 8
CENTRE_HIGH = 9
SLOPE_LOW = 10  # along the first side
SLOPE_HIGH = 11
SLACKS = 12  # then one for each side of the box

# The values of STATUS
USABLE = 0.0
PARTLY_USABLE = 1.0
NOT_ALLOWED = 2.0
NOT_DEFINED = 3.0  # though it is allowed

# A slope that is known exactly leaves no slack, but it makes other terms' slopes less certain. So this share of the
# movement along a side counts as that side's slack too.
KNOWN_SLOPE_SHARE = 0.15


def run(k: Any, m: Any, section: int) -> None:
    for number in range(m.sections[section], m.sections[section + 1]):
        operation = m.code[INSTRUCTION * number]
        out = m.code[INSTRUCTION * number + 1]
        a = m.code[INSTRUCTION * number + 2]
        b = m.code[INSTRUCTION * number + 3]
        c = m.code[INSTRUCTION * number + 4]
        if operation == ADD:
            add(k, out, a, b)
        elif operation == NEGATE:
            negate(k, out, a)
        elif operation == MULTIPLY:
            multiply(k, out, a, b)
        elif operation == WEIGH:
            weigh(k, out, a, b)
        elif operation == MAXIMUM:
            maximum(k, out, a, b)
        elif operation == WHERE:
            choose(k, out, a, b, c)
        elif operation == INTERPOLATE:
            interpolate(k, m.means if c else m.grid, out, a, b, m.special[SPARE])
        elif operation <= EQUAL:
            compare(k, operation, out, a, b, c)
        elif operation <= LOOKUP:
            step(k, operation, out, a, b, c)
        else:
            function(k, operation, k.numbers[b], out, a)


def load_terms(k: Any, m: Any, case: int, outcome: int, first: int, last: int) -> None:
    """The terms that depend on finite variables alone. They were computed ahead, and are NaN where undefined."""
    for term in range(first, last):
        place = 2 * ((case * m.outcomes + outcome) * m.terms + term)
        low = m.term_values[place]
        if math.isnan(low):
            put_range(k, m.term_slots[term], (0.0, 0.0), UNDEFINED)
        else:
            put_range(k, m.term_slots[term], (low, m.term_values[place + 1]), DEFINED)


def cell_row(m: Any, depth: int, shock: int) -> int:
    """Where `m.cells` describes this shock's cell, for an entry of the stack. Cell n has the halves 2n and 2n + 1."""
    return CELL_FIELDS * (shock * m.cell_count + m.stack[depth * m.shocks + shock])


def in_others(m: Any, depth: int, shock: int) -> float:
    """The most probability that the other shocks' cells have."""
    mass = 1.0
    for other in range(m.shocks):
        if other != shock:
            mass *= m.cells[cell_row(m, depth, other) + MOST_MASS]
    return mass


def shock_error(k: Any, m: Any, slot: int, depth: int, shock: int) -> float:
    """A bound on |E[s (e - c); cell]|, for the shock e, its cell's centre c and any slopes s in the slot's interval.

    The centre is the cell's conditional mean but for rounding, so only the width of the slopes adds much.
    """
    slopes = slope(k, slot, m.sides + shock)
    row = cell_row(m, depth, shock)
    error = width(slopes) / 2 * m.cells[row + DEVIATION] + size(slopes) * m.cells[row + SKEW]
    return error * in_others(m, depth, shock) * (1 + (8 + m.shocks) * EPS)


def centre_slack(k: Any, m: Any, slot: int) -> float:
    """The slack that the width of this slot's centre adds to the bound that is sought, or HUGE if that is infinite."""
    centre = get(k, slot + CENTRE)
    sought = centre[1] if m.side > 0 else centre[0]
    if math.isinf(sought) or (m.side < 0 and k.slots[slot + DEFINEDNESS] != DEFINED):
        return HUGE
    if math.isinf(width(centre)):
        return 0.0
    return width(centre)


def split_share(k: Any, direction: int) -> float:
    """This direction's share of the split scores."""
    total = 0.0
    for each in range(k.directions):
        total += k.split_scores[each]
    return k.split_scores[direction] / total if total > 0 else 0.0


def add_to_mean(k: Any, m: Any, mean: int, slot: int, depth: int, mass: Pair, chance: float) -> None:
    error = 0.0
    for shock in range(m.shocks):
        error += chance * shock_error(k, m, slot, depth, shock)
    centre = plus(times(mass, get(k, slot + CENTRE)), (-error, error))
    put(k, mean + CENTRE, plus(get(k, mean + CENTRE), centre))
    put(k, mean + RANGE, plus(get(k, mean + RANGE), times(mass, get(k, slot + RANGE))))
    for side in range(m.sides):
        put_slope(k, mean, side, plus(slope(k, mean, side), times(mass, slope(k, slot, side))))
    k.slots[mean + DEFINEDNESS] = max(k.slots[mean + DEFINEDNESS], k.slots[slot + DEFINEDNESS])


def integrate(k: Any, m: Any, chance: Pair, threshold: float, most: float, out: Any) -> None:
    """Add one outcome of the finite shocks to the mean. A cell is halved while its slack is above the threshold."""
    integrand = m.special[INTEGRAND]
    for shock in range(m.shocks):
        m.stack[shock] = 1
    depth = FIRST
    while depth >= 0:
        mass = chance
        for shock in range(m.shocks):
            row = cell_row(m, depth, shock)
            interval = (m.cells[row + CELL_LOW], m.cells[row + CELL_HIGH])
            put_variable(k, m.variables[m.sides + shock], m.sides + shock, interval, m.cells[row + CELL_CENTRE])
            mass = times(mass, (m.cells[row + LEAST_MASS], m.cells[row + MOST_MASS]))
        for direction in range(k.directions):
            k.split_scores[direction] = m.outcome_scores[direction]
        run(k, m, EACH_CELL)
        out[EVALUATIONS] += 1

        in_centre = mass[1] * centre_slack(k, m, integrand)
        slack = 0.0
        worst_slack = 0.0
        worst = -1
        for shock in range(m.shocks):
            own = chance[1] * shock_error(k, m, integrand, depth, shock) + in_centre * split_share(k, m.sides + shock)
            if 2 * m.stack[depth * m.shocks + shock] < m.cell_count:
                slack += own
                if own > worst_slack:
                    worst_slack = own
                    worst = shock
        if worst >= 0 and slack > threshold and out[EVALUATIONS] < most:
            for shock in range(m.shocks):
                m.stack[(depth + 1) * m.shocks + shock] = m.stack[depth * m.shocks + shock]
            m.stack[depth * m.shocks + worst] *= 2
            m.stack[(depth + 1) * m.shocks + worst] = m.stack[depth * m.shocks + worst] + 1
            depth += 1
            continue

        out[SHOCK_SLACK] += slack
        out[LARGEST_CELL_SLACK] = max(out[LARGEST_CELL_SLACK], slack)
        for side in range(m.sides):
            out[SLACKS + side] += in_centre * split_share(k, side)
        add_to_mean(k, m, m.special[MEAN], integrand, depth, mass, chance[1])
        if m.is_weighted:
            add_to_mean(k, m, m.special[MEAN_WEIGHT], m.special[WEIGHT], depth, mass, chance[1])
        depth -= 1


def save_split_scores(k: Any, m: Any) -> None:
    for direction in range(k.directions):
        m.outcome_scores[direction] = k.split_scores[direction]


def enclose_part(k: Any, m: Any, case: int, threshold: float, most: float, out: Any) -> float:
    """Fill the slot RESULT for one combination of the finite states and actions. Returns a STATUS."""
    for direction in range(k.directions):
        k.split_scores[direction] = 0.0
    load_terms(k, m, case, FIRST, FIRST, m.certain_terms)
    run(k, m, BEFORE)
    out[EVALUATIONS] += 1
    allowed = get(k, m.special[ALLOWED] + RANGE)
    if allowed[1] == 0 or is_ruled_out(k, m.special[CERTAIN_REWARD]):
        return NOT_ALLOWED
    in_centre = centre_slack(k, m, m.special[CERTAIN_REWARD])
    if allowed[0] == 0 and m.side < 0:
        in_centre = HUGE
    for side in range(m.sides):
        out[SLACKS + side] += in_centre * split_share(k, side)

    put_range(k, m.special[MEAN], (0.0, 0.0), DEFINED)
    put_range(k, m.special[MEAN_WEIGHT], (0.0, 0.0), DEFINED)
    for direction in range(k.directions):
        m.box_scores[direction] = k.split_scores[direction]
    for outcome in range(m.outcomes):
        for direction in range(k.directions):
            k.split_scores[direction] = m.box_scores[direction]
        load_terms(k, m, case, outcome, m.certain_terms, m.terms)
        run(k, m, EACH_OUTCOME)
        save_split_scores(k, m)
        integrate(k, m, (m.chances[2 * outcome], m.chances[2 * outcome + 1]), threshold, most, out)
    run(k, m, AFTER)
    if m.is_weighted and centre_slack(k, m, m.special[RESULT]) == HUGE:  # The weights' total may be 0.
        for side in range(m.sides):
            out[SLACKS + side] += HUGE * split_share(k, side)

    definedness = k.slots[m.special[RESULT] + DEFINEDNESS]
    if definedness == UNDEFINED:
        return NOT_DEFINED if allowed[0] == 1 else NOT_ALLOWED
    if is_ruled_out(k, m.special[RESULT]):
        return NOT_ALLOWED
    return USABLE if allowed[0] == 1 and definedness == DEFINED else PARTLY_USABLE


def report(k: Any, m: Any, out: Any) -> None:
    """Write a box's bounds, and the slack of each of its sides, into its row of the output."""
    total = m.special[TOTAL]
    centre = get(k, total + CENTRE)
    out[LOWER], out[UPPER] = get(k, total + RANGE)
    out[CENTRE_LOW], out[CENTRE_HIGH] = centre
    if m.sides:
        out[SLOPE_LOW], out[SLOPE_HIGH] = slope(k, total, FIRST)
    sure_movement = 0.0
    for side in range(m.sides):
        slopes = slope(k, total, side)
        if k.radius[side] > 0:
            sure_movement += max(max(slopes[0], -slopes[1]), 0.0) * k.radius[side]
            out[SLACKS + side] += width(slopes) * k.radius[side] + KNOWN_SLOPE_SHARE * movement(k, total, side)
    out[SURE_LOW] = centre[1] - sure_movement
    out[SURE_HIGH] = centre[0] + sure_movement


def enclose_box(k: Any, m: Any, low: Any, high: Any, piece: int, threshold: float, most: float, out: Any) -> None:
    """The sum of the program's results for the parts of one piece, over a box inside it."""
    for side in range(m.sides):
        middle = min(max((low[side] + high[side]) / 2, low[side]), high[side])
        put_variable(k, m.variables[side], side, (low[side], high[side]), middle)
    total = m.special[TOTAL]
    put_range(k, total, (0.0, 0.0), DEFINED)
    for part in range(m.part_starts[piece], m.part_starts[piece + 1]):
        for extra in range(m.extras):
            value = m.part_extras[part * m.extras + extra]
            put_range(k, m.variables[k.directions + extra], (value, value), DEFINED)
        status = enclose_part(k, m, m.part_cases[part], threshold, most, out)
        out[STATUS] = max(out[STATUS], status)
        if status >= NOT_ALLOWED:
            return
        if part == m.part_starts[piece]:
            copy_slot(k, total, m.special[RESULT])
        else:
            add(k, total, total, m.special[RESULT])
    report(k, m, out)
