"""A running bound on the rounding error of a formula, computed beside its value."""

from typing import Any

import numpy as np

from fvi_cli.arrays import EPS
from fvi_cli.formulas.evaluate import Values
from fvi_cli.formulas.operations import KINKED, OPERATIONS, STEPPED
from fvi_cli.formulas.tree import Node, walk

# An operation's own error, in units of EPS times its result. Arithmetic is within 1/2 and the elementary functions
# within 2, in NumPy and in the C library that the compiled engine calls. scipy's special functions are less exact.
_USUAL_ERROR = 2
_OWN_ERRORS = dict.fromkeys((*STEPPED, *KINKED, "neg", "nonnegative"), 0)
_OWN_ERRORS |= dict.fromkeys(("ndtr", "ndtri", "gammaln"), 4)
_OWN_ERRORS |= dict.fromkeys(("betainc", "betaincinv", "gammainc", "gammaincc", "gammaincinv"), 32)


def _own_error(op: str, args: list[Any], result: Any) -> Any:
    """What the operation adds by itself, were its arguments exact."""
    share = _OWN_ERRORS.get(op, _USUAL_ERROR)
    if not share:
        return 0.0
    error = share * EPS * np.abs(result)
    if op in ("add", "sub", "mul"):  # These are exact on whole numbers, up to 2^51.
        whole = (args[0] == np.rint(args[0])) & (args[1] == np.rint(args[1])) & (error < 1)
        return np.where(whole, 0.0, error)
    if op == "crra":  # It also divides, and its exponent 1 - gamma is rounded.
        exponent = np.nan_to_num(np.abs((1 - args[1]) * np.log(np.abs(args[0]))), posinf=0.0)
        return error * (1.5 + exponent / 4)
    return error


def rounding(root: Node, values: Values, input_errors: Values | None = None) -> Any:
    """A bound on the error of `evaluate`, to first order. Comparisons, floor and ceil count as they were evaluated.

    The variables are exact, but for those in `input_errors`. An infinite or undefined value has no error.
    """
    value: dict[Node, Any] = {}
    error: dict[Node, Any] = {}  # An exact constant or variable is left out.
    with np.errstate(all="ignore"):
        for node in walk([root]):
            if node.op == "const":
                value[node] = np.float64(node.value)
                continue
            if node.op == "var":
                value[node] = values[node.name]
                if input_errors and node.name in input_errors:
                    error[node] = input_errors[node.name]
                continue
            function = OPERATIONS[node.op]
            args = [value[arg] for arg in node.args]
            result = value[node] = function(*args)
            total = _own_error(node.op, args, result)
            for i, arg in enumerate(node.args):
                is_condition = node.op in STEPPED or (node.op == "where" and i == 0)
                if arg in error and not is_condition:
                    up = function(*args[:i], args[i] + error[arg], *args[i + 1 :])
                    down = function(*args[:i], args[i] - error[arg], *args[i + 1 :])
                    total = total + np.fmax(np.abs(up - result), np.abs(down - result))
            error[node] = np.where(np.isfinite(result), total, 0.0)
    return error.get(root, 0.0)
