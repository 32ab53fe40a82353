"""What every command does around its work: progress, printing, and turning errors into exit statuses."""

import json
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, NoReturn

from fvi_cli import interrupt, progress
from fvi_cli.cli.options import Format
from fvi_cli.errors import InputError, SolveError
from fvi_cli.report import formats
from fvi_cli.report.table import Table, raw

if TYPE_CHECKING:
    from rich.status import Status

_LONG_RUN_SECONDS = 0.7  # A shorter run shows no progress, which would only flicker.
_CLEAR_LINE_AND_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"

# Exit statuses
_BAD_INPUT = 2
NO_ANSWER = 3


def say(message: str) -> None:
    """To standard error, with no control character that a user's label might hold."""
    printable = (character if character.isprintable() or character == "\n" else " " for character in message)
    print("".join(printable), file=sys.stderr)


def warn(warnings: Iterable[str]) -> None:
    """Say each distinct warning once."""
    for warning in dict.fromkeys(warnings):
        say(f"warning: {warning}")


def _start_spinner(message: str, stack: ExitStack) -> "Status":
    """A line of progress on standard error, which stays until the stack closes."""
    from rich.console import Console

    console = Console(stderr=True)
    spinner = "dots" if console.encoding.startswith("utf") else "line"
    if not (console.is_dumb_terminal or console.legacy_windows):
        # Ctrl-C runs no `finally`, so rich itself would leave the cursor hidden.
        stack.enter_context(interrupt.if_interrupted(lambda: os.write(2, _CLEAR_LINE_AND_SHOW_CURSOR)))
    return stack.enter_context(console.status(message, spinner=spinner))


@contextmanager
def working(quiet: bool) -> Iterator[None]:
    """Show progress once the work has gone on for a while, on a terminal only."""
    started = time.monotonic()
    stack = ExitStack()
    spinner: Status | None = None
    answer: str | None = None

    def listen(message: str) -> None:
        nonlocal spinner, answer
        if isinstance(message, progress.Answer):
            answer = message
            return
        is_long = time.monotonic() - started > _LONG_RUN_SECONDS or isinstance(message, progress.Slow)
        if spinner is None and is_long:
            spinner = _start_spinner(message, stack)
        if spinner is None:
            return
        spinner.update(message)
        if answer:
            say(answer)  # rich keeps the spinner below it.
            answer = None

    listener = listen if sys.stderr.isatty() and not quiet else None
    with stack, progress.listening(listener):
        yield


def _exit_without_answer(message: str, as_json: bool) -> NoReturn:
    if as_json:
        from fvi_cli.experiments.summary import failure

        print(json.dumps(failure(message), indent=2))
    say(f"error: {message}")
    sys.exit(NO_ANSWER)


def _discard_further_output() -> None:
    """Otherwise Python would fail again, and say so, when it flushes standard output on its way out."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def exit_statuses(format: Format | None = None) -> Iterator[None]:
    """Turn errors into messages and exit statuses. If the format is JSON, a failed run still prints a record."""
    try:
        try:
            yield
        finally:
            sys.stdout.flush()  # A failure to write must surface here, where it is handled.
    except InputError as error:
        say(f"error: {error}")
        sys.exit(_BAD_INPUT)
    except SolveError as error:
        already_printed = error.run is not None
        _exit_without_answer(str(error), as_json=format is Format.json and not already_printed)
    except MemoryError:
        _exit_without_answer("out of memory\n  Fix: lower the nodes or the draws", as_json=format is Format.json)
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        _discard_further_output()
    except OSError as error:
        _discard_further_output()
        say(f"error: {error.filename or 'cannot write the output'}: {error.strerror}\n  Fix: check the path and disk")
        sys.exit(_BAD_INPUT)


def show(format: Format, record: Any, tables: Callable[[], Sequence[Table]], csv_table: Callable[[], Table]) -> None:
    """The record as JSON, the one table as CSV, or the tables in any other format. Only what is shown is built."""
    if format is not Format.table and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")  # These formats go into files, whatever the terminal's encoding.
    if format is Format.json:
        print(json.dumps(record, indent=2, allow_nan=False))
    elif format is Format.csv:
        formats.write_csv(csv_table(), sys.stdout)
    else:
        formats.write(tables(), format.value, sys.stdout)


def show_table(format: Format, table: Table) -> None:
    """A result that is just one table. Its JSON has the columns and the rows."""
    record = None
    if format is Format.json:
        rows = [[raw(cell) for cell in row] for row in table.rows]
        record = {"format": 1, "columns": list(table.columns), "rows": rows}
    show(format, record, tables=lambda: [table], csv_table=lambda: table)
