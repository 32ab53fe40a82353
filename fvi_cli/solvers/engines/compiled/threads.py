"""Running a kernel on several threads. Kernels release the interpreter lock, and no result depends on the split.

The work goes out in pieces of a few hundredths of a second, which balances the load and lets Ctrl-C through.
"""

import math
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from fvi_cli.machine import thread_count

_WORTH_SHARING, _PIECE = 1.5e-4, 0.03


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "fvi")


def run_blocks(work: Callable[[int, int], object], count: int, seconds_each: float) -> None:
    """Call work(start, stop) over range(count)."""
    seconds = count * seconds_each
    threads = max(1, min(thread_count(), int(seconds / _WORTH_SHARING), count))
    pieces = min(count, max(threads * (4 if seconds > 2e-3 else 1), math.ceil(seconds / _PIECE)))
    queue = deque((count * i // pieces, count * (i + 1) // pieces) for i in range(pieces))

    def drain() -> None:
        while True:
            try:
                piece = queue.popleft()
            except IndexError:
                return
            work(*piece)

    helpers = [_pool(thread_count() - 1, os.getpid()).submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        queue.clear()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
