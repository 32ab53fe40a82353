"""The `fvi` command. It parses options and prints; it does no arithmetic."""

import gc
import io
import os
import sys

from fvi_cli import interrupt

_STDOUT = 1
_STDERR = 2
# Collecting garbage while modules load takes a fifth of a short run, and frees nothing.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 300_000


def _keep_standard_output_for_results() -> None:
    """Give `sys.stdout` a descriptor of its own, and send what BLAS or any other C library prints to standard error."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper) or stream is not sys.__stdout__ or sys.stderr is None:
        return
    stream.flush()
    sys.stdout = open(os.dup(_STDOUT), "w", encoding=stream.encoding)  # noqa: SIM115
    os.dup2(_STDERR, _STDOUT)


def main() -> None:
    """Prepare the process, before NumPy or any other library loads, and run the command line."""
    # Our own threads do the parallel work. One BLAS thread also keeps results the same from machine to machine.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # Looking for them reads every installed package.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    interrupt.handle_signals()
    _keep_standard_output_for_results()
    # After Ctrl-C, multiprocessing's helper process frees the workers' semaphores. It need not say so.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker:UserWarning")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        from fvi_cli.cli.commands import app

        app(prog_name="fvi")
    finally:
        gc.freeze()  # Collecting on the way out would be wasted time too.
