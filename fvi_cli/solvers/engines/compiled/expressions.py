"""Each operation of a formula as an expression for numba, and the helpers that generated code calls."""

from fvi_cli.formulas.lists import INDEX_ROUNDING
from fvi_cli.formulas.operations import SPECIAL, TIE
from fvi_cli.model.continuation import DEAD, DEAD_MEAN, NARROW_EXPONENT

EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "lt": "1.0 if raised({}) < {} else 0.0",
    "le": "1.0 if {} <= raised({}) else 0.0",
    "eq": "1.0 if {0} <= raised({1}) and {1} <= raised({0}) else 0.0",
    "and": "1.0 if {} != 0 and {} != 0 else 0.0",
    "or": "1.0 if {} != 0 or {} != 0 else 0.0",
    "not": "1.0 if {} == 0 else 0.0",
    # Like NumPy's, these two pass a NaN on.
    "min": "{0} if {0} < {1} or {0} != {0} else {1}",
    "max": "{0} if {0} > {1} or {0} != {0} else {1}",
    "where": "{1} if {0} != 0 else {2}",
    "nonnegative": "0.0 if {0} <= 0 else {0}",
    "snap": "0.0 if abs({0}) <= {1} else {0}",
    "pow": "power({}, {})",
    "crra": "math.log({0}) if {1} == 1 else power({0}, 1 - {1}) / (1 - {1})",
    "abs": "abs({})",
    **{name: f"np.{name}({{}})" for name in ("exp", "log", "sqrt", "floor", "ceil", "sin", "cos", "tanh")},
    "lgamma": "math.lgamma({})",
    **{name: f"{name}({'{}, ' * arity}np.int32(0))" for name, arity in SPECIAL.items()},
}

HELPERS = f"""
@exact
def raised(x):
    return x * (1 + {TIE} if x > 0 else 1 - {TIE})

@exact
def power(x, p):
    if p == 2:
        return x * x
    if p == -1:
        return 1 / x
    if p == 0.5:
        return np.sqrt(x)
    return x**p

@exact
def position(x, length):
    whole = np.rint(x)
    return whole if abs(x - whole) <= {INDEX_ROUNDING} and 0 <= whole < length else math.nan

@exact
def find_value(table, start, count, x):
    # The index of the nearest among `count` rising values at table[start:].
    low = 0
    high = count - 1
    while low < high:
        middle = (low + high) // 2
        if x > (table[start + middle] + table[start + middle + 1]) / 2:
            low = middle + 1
        else:
            high = middle
    return low

@exact
def find_in_bucket(table, start, buckets, bucket, x, crowded, last):
    # The cell of x on the axis at table[start:], given its bucket: see `Axis.buckets`.
    low = buckets[bucket]
    if not crowded:  # No bucket holds two nodes, so no loop is needed, and the caller's can be vectorised.
        return min(low + (x >= table[start + low + 1]), last)
    high = buckets[bucket + 1]
    while high - low > 1:
        middle = (low + high) >> 1
        if x >= table[start + middle]:
            low = middle
        else:
            high = middle
    return high if x >= table[start + high] else low

@exact
def weighted(v, offset, index, share, count):
    total = 0.0
    for j in range(count):
        total += v[offset + index[j]] * share[j]
    return total

@exact
def soft_minimum(x, chances, count, theta):
    # As in model/continuation.py. The chances need not sum to 1.
    least = math.inf
    greatest = -math.inf
    mass = 0.0
    for k in range(count):
        if chances[k] != 0:
            if x[k] != x[k]:
                return math.nan
            least = min(least, x[k])
            greatest = max(greatest, x[k])
            mass += chances[k]
    if least < {DEAD_MEAN}:
        return {DEAD}
    reference = least if theta > 0 else greatest
    is_narrow = abs(theta) * (greatest - least) < {NARROW_EXPONENT}
    total = 0.0
    for k in range(count):
        if chances[k] != 0:
            exponent = -theta * (x[k] - reference)
            total += chances[k] * (math.expm1(exponent) if is_narrow else math.exp(exponent))
    return reference - (math.log1p(total / mass) if is_narrow else np.log(total / mass)) / theta

@exact
def count_below(table, start, count, x):
    # How many of `count` rising values at table[start:] are below x.
    low = 0
    high = count
    while low < high:
        middle = (low + high) // 2
        if table[start + middle] < x:
            low = middle + 1
        else:
            high = middle
    return float(low)

def special(name, arity):
    # scipy's own C function, linked by name so that the kernel can still be cached.
    import ctypes, llvmlite.binding
    from scipy.special import cython_special
    from numba.extending import get_cython_function_address
    wanted = "double (" + "double, " * arity + "int"
    key = next(key for key, capsule in cython_special.__pyx_capi__.items()
               if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name and wanted in repr(capsule))
    llvmlite.binding.add_symbol("fvi_" + name, get_cython_function_address(cython_special.__name__, key))
    return types.ExternalFunction("fvi_" + name, types.float64(*[types.float64] * arity, types.int32))
"""
