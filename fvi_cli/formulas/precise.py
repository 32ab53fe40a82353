"""Arithmetic on constants, carried out in many more digits than a double has.

A constant formula is computed once, so it can be computed well. Then 0.3 / 0.1 is 3, and (1 - exp(-h)) / h keeps its
digits for a tiny h. Only the final result is rounded to a double.
"""

import decimal
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

DIGITS = 60
_CONTEXT = decimal.Context(prec=DIGITS, traps=[])  # With no traps, an undefined result is a NaN.

# A sum counts as 0 once it cancels to this share of its terms, since what is left is rounding:
_OWN_ROUNDING = Decimal("1e-45")  # that of the digits above,
_DOUBLE_ROUNDING = Decimal("1e-15")  # or that of a number which reached us as a rounded double.

# Every numeral of this many digits survives the trip through a double. A longer one was probably printed from one.
_TYPED_DIGITS = 15


class Precise(NamedTuple):
    """A finite number. It is `rounded` if it goes back to a double, such as 0.3333333333333333, not to a numeral."""

    value: Decimal
    rounded: bool = False

    @property
    def uncertainty(self) -> Decimal:
        """How far off the value may be."""
        share = _DOUBLE_ROUNDING if self.rounded else _OWN_ROUNDING
        return _CONTEXT.multiply(share, self.value.copy_abs())


def from_double(value: float) -> Precise:
    """The number that a finite double stands for: one tenth for 0.1."""
    numeral = Decimal(repr(value))
    if value.is_integer() or len(numeral.as_tuple().digits) <= _TYPED_DIGITS:
        return Precise(numeral)
    return Precise(Decimal(value), rounded=True)


def is_exactly_a_double(value: float) -> bool:
    """Whether the number that was meant is this very double, as 0.25 is and 0.1 is not."""
    return not math.isfinite(value) or value.is_integer() or Decimal(repr(value)) == Decimal(value)


def fits_a_double(number: Precise) -> bool:
    """Whether nothing is lost by keeping the nearest double alone."""
    double = float(number.value)
    if double == 0 or not math.isfinite(double):
        return True
    lost = _CONTEXT.subtract(from_double(double).value, number.value)
    return lost.copy_abs() <= Precise(number.value).uncertainty


def _add(a: Precise, b: Precise) -> Decimal:
    total = a.value + b.value
    if abs(total) <= max(a.uncertainty, b.uncertainty):
        return Decimal(0)
    return total


def _subtract(a: Precise, b: Precise) -> Decimal:
    return _add(a, Precise(-b.value, b.rounded))


def _to_whole(number: Precise, way: str) -> Decimal:
    """Floor or ceil, for which a number within its uncertainty of a whole one is that one."""
    nearest = number.value.to_integral_value()
    if abs(number.value - nearest) <= number.uncertainty:
        return nearest
    return number.value.to_integral_value(way)


def _power(base: Decimal, exponent: Decimal) -> Decimal:
    # The unary plus rounds to the working digits. The time that a power takes grows with those of its operands.
    return (+base) ** (+exponent)


def _crra(c: Precise, gamma: Precise) -> Decimal:
    if float(gamma.value) == 1:
        return c.value.ln()
    return _power(c.value, 1 - gamma.value) / (1 - gamma.value)


_OPERATIONS: dict[str, Callable[..., Decimal]] = {
    "add": _add,
    "sub": _subtract,
    "mul": lambda a, b: a.value * b.value,
    "div": lambda a, b: a.value / b.value,
    "neg": lambda a: -a.value,
    "abs": lambda a: abs(a.value),
    "min": lambda a, b: min(a.value, b.value),
    "max": lambda a, b: max(a.value, b.value),
    "pow": lambda a, b: _power(a.value, b.value),
    "exp": lambda a: a.value.exp(),
    "log": lambda a: a.value.ln(),
    "sqrt": lambda a: a.value.sqrt(),
    "sin": lambda a: _wave(a, first_power=1),
    "cos": lambda a: _wave(a, first_power=0),
    "floor": lambda a: _to_whole(a, decimal.ROUND_FLOOR),
    "ceil": lambda a: _to_whole(a, decimal.ROUND_CEILING),
    "crra": _crra,
}


def _wave(angle: Precise, first_power: int) -> Decimal:
    """The sine (a series from x^1) or the cosine (from x^0)."""
    x = angle.value
    if abs(x) > 1:  # Doubles do as well here, once a multiple of pi has been seen for what it is.
        value = math.sin(x) if first_power else math.cos(x)
        return Decimal(0) if abs(value) <= angle.uncertainty else Decimal("NaN")
    term = x if first_power else Decimal(1)
    total = term
    for power in range(first_power + 2, DIGITS, 2):  # The factorial of DIGITS has more digits than that.
        term = -term * x * x / (power * (power - 1))
        total += term
    return total


def compute(op: str, args: Sequence[Precise]) -> Precise | None:
    """The operation's result; None where it is not finite, or is left to double precision, as comparisons are."""
    if op not in _OPERATIONS:
        return None
    with decimal.localcontext(_CONTEXT):
        value = _OPERATIONS[op](*args)
    if not value.is_finite():
        return None
    return Precise(value, any(arg.rounded for arg in args))
