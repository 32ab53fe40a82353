"""A running bound on the rounding error of a formula, computed beside its value."""

import itertools
from typing import Any

import numpy as np

from fvi_cli.arrays import EPS
from fvi_cli.formulas.evaluate import Values
from fvi_cli.formulas.operations import KINKED, OPERATIONS, STEPPED
from fvi_cli.formulas.precise import is_exactly_a_double
from fvi_cli.formulas.tree import Node, walk

# An operation's own error, in units of EPS times its result. Arithmetic is within 1/2 and the elementary functions
# within 2, in NumPy and in the C library that the compiled engine calls. scipy's special functions are less exact.
_USUAL_ERROR = 2
_OWN_ERRORS = dict.fromkeys((*STEPPED, *KINKED, "neg", "nonnegative"), 0)
_OWN_ERRORS |= {"tanh": 4, "ndtri": 8, "betaincinv": 32, "gammaincinv": 32}
_INVERSE_OF = {"betaincinv": "betainc", "gammaincinv": "gammainc"}
_UNDERFLOW = 1e-290  # Smaller probabilities lose their digits on the way.


def _log_gamma_size(x: Any) -> Any:
    return np.abs(OPERATIONS["gammaln"](x))


def _distribution_error(op: str, args: list[Any]) -> Any:
    """The relative error of a distribution function, in units of EPS.

    Each is the exponential of a sum, so the rounding of that sum's terms becomes its own relative error. The factors
    are at least four times the largest that a comparison with 50 digits has shown.
    """
    if op == "ndtr":
        terms = 1 + args[0] ** 2
        return 8 * terms
    if op == "betainc":
        a, b, x = args
        terms = 1 + a * np.abs(np.log(x)) + b * np.abs(np.log1p(-x))
        return 16 * (terms + _log_gamma_size(a) + _log_gamma_size(b) + _log_gamma_size(a + b))
    a, x = args
    terms = 1 + a * np.abs(np.log(x)) + x + _log_gamma_size(a)
    return 256 * terms


def _distribution_share(op: str, args: list[Any]) -> Any:
    """The same as a share. At an end of the support the result is exactly 0 or 1."""
    return EPS * np.nan_to_num(_distribution_error(op, args), posinf=0.0)


def _own_error(op: str, args: list[Any], result: Any) -> Any:
    """What the operation adds by itself, were its arguments exact."""
    if op in ("ndtr", "betainc", "gammainc", "gammaincc"):
        share = _distribution_share(op, args)
        if op == "ndtr":  # Its upper tail is 1 less the lower one, which is then small.
            share = np.where(args[0] > 0, 4 * EPS, share)
        return share * (np.abs(result) + _UNDERFLOW)
    if op in ("gammaln", "lgamma"):  # It passes through 0 at 1 and at 2.
        return 8 * EPS * np.maximum(np.abs(result), (args[0] != 1) & (args[0] != 2))
    share = _OWN_ERRORS.get(op, _USUAL_ERROR)
    if not share:
        return 0.0
    error = share * EPS * np.abs(result)
    if op in ("add", "sub", "mul"):  # These are exact on whole numbers, up to 2^51.
        whole = (args[0] == np.rint(args[0])) & (args[1] == np.rint(args[1])) & (error < 1)
        return np.where(whole, 0.0, error)
    if op in _INVERSE_OF:  # It solves an equation in the distribution function, and inherits that one's error.
        *shape, p = args
        missed = p * _distribution_share(_INVERSE_OF[op], [*shape, result])
        return error + _passed_on(op, args, [*(None for _ in shape), missed], result)
    if op == "crra":  # It also divides, and its exponent 1 - gamma is rounded.
        exponent = np.nan_to_num(np.abs((1 - args[1]) * np.log(np.abs(args[0]))), posinf=0.0)
        return error * (1.5 + exponent / 4)
    return error


def _passed_on(op: str, args: list[Any], errors: list[Any], result: Any) -> Any:
    """How far the result can move when the arguments do. An exact argument has the error None."""
    if op == "where":
        errors = [None, *errors[1:]]
    if op in STEPPED or op == "lookup" or all(error is None for error in errors):
        return 0.0
    sizes = [0.0 if error is None else error for error in errors]
    if op in ("add", "sub", "neg"):
        return sum(sizes)
    if op == "mul":
        return sizes[0] * np.abs(args[1]) + sizes[1] * np.abs(args[0]) + sizes[0] * sizes[1]
    if op == "snap":
        return np.where(np.abs(args[0]) <= args[1], 0.0, sizes[0])
    ends = [[arg] if error is None else [arg - error, arg + error] for arg, error in zip(args, errors)]
    farthest: Any = 0.0
    for corner in itertools.product(*ends):  # A corner outside the domain is NaN, which fmax passes over.
        farthest = np.fmax(farthest, np.abs(OPERATIONS[op](*corner) - result))
    return farthest


def rounding(root: Node, values: Values, input_errors: Values | None = None) -> Any:
    """A bound on the error of `evaluate`. Comparisons, floor and ceil count as they were evaluated.

    A constant such as 0.1 has the error of its conversion to binary. The variables are exact, but for those in
    `input_errors`. An infinite or undefined value has no error.
    """
    value: dict[Node, Any] = {}
    error: dict[Node, Any] = {}  # An exact constant or variable is left out.
    with np.errstate(all="ignore"):
        for node in walk([root]):
            if node.op == "const":
                value[node] = np.float64(node.value)
                if node.digits or not is_exactly_a_double(node.value):
                    error[node] = EPS * abs(node.value)  # Half would do, but would be lost on adding it.
            elif node.op == "var":
                value[node] = values[node.name]
                if input_errors and node.name in input_errors:
                    error[node] = input_errors[node.name]
            else:
                args = [value[arg] for arg in node.args]
                result = value[node] = OPERATIONS[node.op](*args)
                passed_on = _passed_on(node.op, args, [error.get(arg) for arg in node.args], result)
                error[node] = np.where(np.isfinite(result), _own_error(node.op, args, result) + passed_on, 0.0)
    return error.get(root, 0.0)
