"""Putting a kernel's source together from plain Python functions, which are easier to read and to test than text."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from fvi_cli import clock

PREAMBLE = """\
from __future__ import annotations
import math
from collections import namedtuple
import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

# The two wrapper options are undocumented, though numba's own overloads use them. They only shorten compiling.
INNER = dict(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
exact = njit(fastmath=False, **INNER)

def entry(signature):
    return njit(signature, nogil=True, cache=True, error_model="numpy", fastmath=False, no_cfunc_wrapper=True)

@exact
def where(condition, a, b):
    return a if condition else b

@intrinsic
def pointer(context, array):
    # A bare pointer needs no reference count and no check for negative indices, so loops over it vectorise.
    def build(context, builder, signature, arguments):
        return context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return types.CPointer(array.dtype)(array), build

@intrinsic
def accumulate(context, total, term):
    # total + term, in a sum whose terms may be added in any order, so that its loop vectorises. Nothing else may be
    # reordered: v0 * (1 - t) + v1 * t would become v0 + (v1 - v0) * t, in which a huge v0 wipes out v1.
    def build(context, builder, signature, arguments):
        return builder.fadd(arguments[0], arguments[1], flags=("reassoc",))
    return types.float64(types.float64, types.float64), build

@intrinsic
def prefetch(context, data, index):
    # Asks the processor to start loading data[index]. It never faults, wherever that points.
    def build(context, builder, signature, arguments):
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), byte)
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        builder.call(function, [address, word(0), word(3), word(1)])
    return types.void(data, index), build
"""


@cache
def _source_of(function: Callable[..., Any]) -> str:
    with clock.paused():
        return inspect.getsource(function)


def copied(*functions: Callable[..., Any], decorator: str = "exact") -> str:
    """The functions' source, decorated for a kernel. Any name that they use must be defined in the kernel too."""
    return "".join(f"\n@{decorator}\n{_source_of(function)}" for function in functions)


def entry_point(function: Callable[..., Any], argument_types: str) -> str:
    """The same for a function that Python calls. Its signature makes numba compile it on loading."""
    return copied(function, decorator=f'entry("void({argument_types})")')


def constants(**values: float) -> str:
    return "".join(f"{name} = {value!r}\n" for name, value in values.items())
