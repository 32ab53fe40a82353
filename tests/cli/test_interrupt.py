import json
import os
import pty
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from helpers import FVI, FVI_SPAWNING

# Runs the command line with one function replaced by a Ctrl-C that arrives where a library would lose it.
INTERRUPTED_IN = """
import ctypes, pkgutil, signal, sys
from fvi_cli.cli import main

def press():
    signal.raise_signal(signal.SIGINT)

def callback(*arguments):
    ctypes.CFUNCTYPE(None)(press)()

def finaliser(*arguments):
    type("Doomed", (), {"__del__": lambda self: press()})()

def translated(*arguments):
    try:
        press()
    except BaseException as error:
        raise ImportError("initialization failed") from error

module, name = sys.argv.pop(1).split(":")
setattr(pkgutil.resolve_name(module), name, globals()[sys.argv.pop(1)])
main()
"""
SWEEP = ["sweep", "toymaker", "--set", "seed=0,1"]


@pytest.mark.parametrize(
    ("function", "place", "arguments"),
    [
        ("solvers.engines.compiled.loader:_import", "callback", ["solve", "growth", "--set", "solver.engine=compiled"]),
        ("experiments.store:_write", "finaliser", ["solve", "toymaker"]),
        ("experiments.workers:build_problem", "translated", SWEEP),
    ],
)
def test_no_library_can_lose_a_ctrl_c_and_no_scratch_is_left(function, place, arguments):
    result = subprocess.run(
        [sys.executable, "-c", INTERRUPTED_IN, f"fvi_cli.{function}", place, *arguments, "--out", "out"],
        capture_output=True,
        text=True,
        env=os.environ | {"FVI_CACHE_DIR": "cache"},
    )
    assert (result.returncode, result.stdout, result.stderr) == (-signal.SIGINT, "", "interrupted\n")
    assert [path for path in Path().glob("*/*") if path.suffix != ".lock"] == []


@pytest.mark.parametrize(
    "arguments",
    [
        [*FVI, "solve", "--set=solver.engine=array"],
        [*FVI, "solve", "--set=solver.engine=compiled"],
        [*FVI, "sweep", "--set=solver.engine=array", "--set=seed=0,1", "--jobs=2"],
        [*FVI_SPAWNING, "sweep", "--set=solver.engine=array", "--set=seed=0,1", "--jobs=2"],
    ],
    ids=["array", "compiled", "sweep", "spawned sweep"],
)
def test_ctrl_c_on_a_terminal_ends_the_run_and_gives_the_cursor_back(arguments):
    endless = ["--set=solver.iterations=1000000", "--set=approximator.nodes=2000"]
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "TTY_COMPATIBLE": "1", "TTY_INTERACTIVE": "1"}
    with subprocess.Popen(
        [*arguments, "growth", *endless], stderr=terminal, env=environment, start_new_session=True
    ) as running:
        os.close(terminal)
        try:
            shown = b""
            while b"iteration" not in shown and b"runs done" not in shown:
                shown += os.read(screen, 4096)
            os.killpg(running.pid, signal.SIGINT)
            assert running.wait(60) == -signal.SIGINT
            with suppress(OSError):  # Reading fails once every process has let go of the terminal.
                while more := os.read(screen, 4096):
                    shown += more
        finally:
            running.kill()
            os.close(screen)
    assert shown.count(b"interrupted") == 1 and b"Traceback" not in shown and b"Warning" not in shown
    assert shown.rfind(b"\x1b[?25h") > shown.rfind(b"\x1b[?25l") >= 0
    assert not Path("results").exists()


def test_ctrl_c_ends_a_shell_loop_and_the_shell_sees_130():
    pressed = shlex.join([sys.executable, "-c", INTERRUPTED_IN, "fvi_cli.experiments.store:_write", "callback"])
    assert subprocess.run(["bash", "-c", f"{pressed} solve toymaker; exit $?"]).returncode == 130
    # A terminal sends the signal to the shell too, which then waits to see how its child ends.
    pressed = pressed.replace("signal.raise_signal(signal.SIGINT)", "import os; os.killpg(0, signal.SIGINT)")
    loop = f"for i in 1 2; do {pressed} solve toymaker; echo went on; done"
    assert subprocess.run(["bash", "-c", loop], capture_output=True, start_new_session=True).stdout == b""


def test_sigterm_tidies_up_too():
    script = INTERRUPTED_IN.replace("SIGINT", "SIGTERM")
    arguments = ["fvi_cli.experiments.store:_write", "callback", "solve", "toymaker", "--out", "out"]
    result = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (-signal.SIGTERM, "terminated\n")
    assert list(Path("out").iterdir()) == []


def test_what_a_c_library_prints_stays_out_of_the_results():
    script = INTERRUPTED_IN.replace("signal.raise_signal(signal.SIGINT)", "ctypes.CDLL(None).puts(b'from BLAS')")
    arguments = ["fvi_cli.experiments.store:_write", "callback", "solve", "toymaker", "--format", "json"]
    result = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert json.loads(result.stdout)["status"] == "converged" and "from BLAS" in result.stderr


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_that_the_caller_ignores_stays_ignored(name):
    script = INTERRUPTED_IN.replace("SIGINT", name)
    pressed = shlex.join([sys.executable, "-c", script, "fvi_cli.experiments.store:_write", "callback"])
    result = subprocess.run(["bash", "-c", f"trap '' {name}; {pressed} solve toymaker"], capture_output=True)
    assert result.returncode == 0 and b"Value and policy" in result.stdout
