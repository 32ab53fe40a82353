"""The `fvi` command. It parses options and prints; it does no arithmetic."""

import gc
import os
import signal
import sys
import threading
from types import FrameType


def _interrupt(number: int, frame: FrameType | None) -> None:
    # A library may swallow the exception, as LLVM's callbacks do, so leave anyway after a moment.
    timer = threading.Timer(1.0, os._exit, [130])
    timer.daemon = True
    timer.start()
    raise KeyboardInterrupt


def main() -> None:
    # Our own threads do the parallel work. One BLAS thread also keeps results the same from machine to machine.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    gc.set_threshold(300_000)  # Collecting while modules load takes a fifth of a short run, and frees nothing.
    signal.signal(signal.SIGINT, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        from fvi_cli.cli.commands import app

        app(prog_name="fvi")
    except (KeyboardInterrupt, SystemExit) as ending:
        if isinstance(ending, SystemExit) and ending.code != 130:
            raise
        print("interrupted", file=sys.stderr, flush=True)
        os._exit(130)  # without waiting for threads or workers
    finally:
        gc.freeze()  # and so does collecting on the way out
