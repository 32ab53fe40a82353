"""The `fvi` command. It parses options and prints; it does no arithmetic."""

import gc
import io
import os
import sys

from fvi_cli import interrupt


def _keep_standard_output_for_results() -> None:
    """Give `sys.stdout` a descriptor of its own, and send what BLAS or any other C library prints to standard error."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper) or stream is not sys.__stdout__ or sys.stderr is None:
        return
    stream.flush()
    sys.stdout = open(os.dup(1), "w", encoding=stream.encoding)  # noqa: SIM115
    os.dup2(2, 1)


def main() -> None:
    # Our own threads do the parallel work. One BLAS thread also keeps results the same from machine to machine.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    gc.set_threshold(300_000)  # Collecting while modules load takes a fifth of a short run, and frees nothing.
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
        gc.freeze()  # and so does collecting on the way out
