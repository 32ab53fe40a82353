"""Runs a command, then prints its seconds and peak megabytes. It is small, as a child's peak starts at its parent's."""

import os
import sys
import time

started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print([time.perf_counter() - started, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)])
sys.exit(os.waitstatus_to_exitcode(status))
