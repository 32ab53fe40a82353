"""The one place that chooses between the array engine and the compiled one. costs.py has the estimates.

A config asks for "array", "compiled" or "auto". Two more requests arise inside:

- "repeatable" is like "auto" but takes every kernel as cached, so that a sweep's results do not depend on the cache;
- "inherited" wants the compiled engine because a related operator has it, but does not insist.
"""

from collections.abc import Callable
from functools import cache

from fvi_cli import clock, progress, timings
from fvi_cli.errors import InputError
from fvi_cli.model.recursion import Recursion
from fvi_cli.model.table import Table
from fvi_cli.solvers.engines import costs
from fvi_cli.solvers.engines.array.engine import ArrayEngine
from fvi_cli.solvers.engines.array.tables import ArrayTables
from fvi_cli.solvers.engines.array.weights import ArrayWeights
from fvi_cli.solvers.engines.base import FormulaEngine, TableEngine, WeightEngine
from fvi_cli.solvers.engines.compiled import loader
from fvi_cli.solvers.engines.compiled.engine import CompiledEngine, WrittenKernel, write_kernel
from fvi_cli.solvers.engines.compiled.sweeps import Sweep, compiled_sweep, sweep_source
from fvi_cli.solvers.engines.compiled.tables import CompiledTables, table_source
from fvi_cli.solvers.engines.compiled.weights import CompiledWeights, weights_source
from fvi_cli.solvers.engines.newton import search as newton


def formula_engine(
    array: ArrayEngine, request: str, work: float, size: int, seconds_per_state: Callable[[], float]
) -> FormulaEngine:
    """`work` counts the maximisations at one state that lie ahead, on `size` nodes."""
    if not newton.applies(array.staged, array.approximator):
        return _by_nested_search(array, request, work, size, seconds_per_state)
    # Newton's method spends its time on derivatives, which NumPy computes under either engine.
    request = "compiled" if request == "compiled" else "array"
    return newton.NewtonSearch(_by_nested_search(array, request, work, size, seconds_per_state), array)


def _by_nested_search(
    array: ArrayEngine, request: str, work: float, size: int, seconds_per_state: Callable[[], float]
) -> FormulaEngine:
    staged = array.staged
    approximator = array.approximator
    if not approximator.can_compile:
        if request == "compiled":
            raise InputError(f"{approximator.name} has no compiled form", "use auto or array", "solver.engine")
        return array

    def seconds_saved() -> float:
        return costs.saved_on_formulas(staged, approximator, work * seconds_per_state(), steps=work / size)

    @cache
    def written() -> WrittenKernel:
        return write_kernel(staged, approximator)

    if _compiles(request, seconds_saved, lambda: written().source):
        return CompiledEngine(written())
    return array


def table_engine(array: ArrayTables, recursion: Recursion, request: str, steps: float) -> TableEngine:
    if _compiles(request, lambda: costs.saved_on_table(array.table, steps), table_source):
        return CompiledTables(array.table, recursion)
    return array


def sweep_engine(table: Table, request: str) -> Sweep | None:
    """For a shortest path problem. The array engine has none, and factorises instead."""
    if _compiles(request, lambda: timings.SAVED_PER_PATH_STATE * table.states, sweep_source):
        return compiled_sweep(table)
    return None


def weight_engine(request: str, weight_count: float) -> WeightEngine:
    if _compiles(request, lambda: costs.saved_on_weights(weight_count), weights_source):
        return CompiledWeights()
    return ArrayWeights()


def like(engine: str) -> str:
    """The request for an operator that should use the same engine as one that exists."""
    return "inherited" if engine == "compiled" else "array"


def for_checking(request: str, engine: str, same_kernel: bool) -> str:
    """The request for an operator that checks a solution, which was asked of `request` and computed by `engine`.

    It takes the solver's kernel if that can serve, and compiles a new one only if that pays.
    """
    if engine == "compiled" and same_kernel:
        return "inherited"
    return "repeatable" if request == "compiled" else request


def _compiles(request: str, seconds_saved: Callable[[], float], source: Callable[[], str]) -> bool:
    """Whether the compiled engine is to run. If so, its kernel is now loaded."""
    if request == "array":
        return False
    if request in ("auto", "repeatable") and not _repays_its_start(seconds_saved(), source, request):
        return False
    try:
        loader.load(source())
    except loader.CompileError as error:
        cause = f"numba cannot compile here ({error})"
        if request == "compiled":
            raise InputError(cause, "use auto or array", "solver.engine") from None
        progress.warn(f"{cause}, so the slower array engine was used")
        return False
    return True


def _repays_its_start(seconds_saved: float, source: Callable[[], str], request: str) -> bool:
    if request == "repeatable":
        return seconds_saved > timings.IMPORT_NUMBA
    if seconds_saved > timings.IMPORT_NUMBA + timings.COMPILE_KERNEL:
        return True
    if not loader.has_started() and seconds_saved <= timings.IMPORT_NUMBA:
        return False
    with clock.paused():
        text = source()
        if loader.is_loaded(text):
            return True
        return seconds_saved > timings.LOAD_KERNEL and loader.is_cached(text)
