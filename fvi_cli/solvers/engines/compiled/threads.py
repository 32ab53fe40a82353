"""Running a kernel on several threads. Kernels release the interpreter lock, and no result depends on the split."""

import math
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from fvi_cli import timings
from fvi_cli.machine import thread_count

_PIECE_SECONDS = 0.03  # Ctrl-C is seen between two pieces of work.
_WORTH_BALANCING = 2e-3  # seconds. In a longer job each thread gets several pieces, in case some are slower:
_PIECES_PER_THREAD = 4


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """The process is part of the key because a forked one has none of its parent's threads."""
    return ThreadPoolExecutor(workers, "fvi")


def run_blocks(work: Callable[[int, int], object], count: int, seconds_each: float) -> None:
    """Call work(start, stop) over range(count)."""
    seconds = count * seconds_each
    threads = max(1, min(thread_count(), int(seconds / timings.THREAD_HANDOVER), count))
    pieces = threads
    if seconds > _WORTH_BALANCING:
        pieces = max(threads * _PIECES_PER_THREAD, math.ceil(seconds / _PIECE_SECONDS))
    pieces = min(pieces, count)
    queue = deque((count * i // pieces, count * (i + 1) // pieces) for i in range(pieces))

    def drain() -> None:
        while True:
            try:
                start, stop = queue.popleft()
            except IndexError:
                return
            work(start, stop)

    others = [_pool(thread_count() - 1, os.getpid()).submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        queue.clear()  # After an error, the other threads stop too.
    for other in others:
        if not other.cancel():
            other.result()
