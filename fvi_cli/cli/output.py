"""What every command does around its work: progress, printing, and turning errors into exit statuses."""

import json
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from fvi_cli import interrupt, progress
from fvi_cli.cli.options import Format
from fvi_cli.errors import InputError, SolveError
from fvi_cli.report import formats
from fvi_cli.report.table import Table, raw

_LONG_RUN = 0.7  # seconds before the progress display appears
_CLEAR_LINE_AND_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"


def say(message: str) -> None:
    """To standard error, with no control character that a user's label might hold."""
    print("".join(c if c.isprintable() or c == "\n" else " " for c in message), file=sys.stderr)


def warn(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        say(f"warning: {warning}")


@contextmanager
def working(quiet: bool) -> Iterator[None]:
    """Show progress once the work has gone on for a while, on a terminal only."""
    started = time.monotonic()
    shown: list[Any] = []
    with ExitStack() as stack:

        def listen(message: str) -> None:
            if not shown and (time.monotonic() - started > _LONG_RUN or "compiling" in message):
                from rich.console import Console

                console = Console(stderr=True)
                spinner = "dots" if console.encoding.startswith("utf") else "line"
                if not (console.is_dumb_terminal or console.legacy_windows):
                    stack.enter_context(interrupt.if_interrupted(lambda: os.write(2, _CLEAR_LINE_AND_SHOW_CURSOR)))
                shown.append(stack.enter_context(console.status(message, spinner=spinner)))
            if shown:
                shown[0].update(message)

        with progress.listening(listen if sys.stderr.isatty() and not quiet else None):
            yield


@contextmanager
def exit_statuses(format: Format | None = None) -> Iterator[None]:
    try:
        try:
            yield
        finally:
            sys.stdout.flush()
    except InputError as error:
        say(f"error: {error}")
        sys.exit(2)
    except (SolveError, MemoryError) as error:
        message = str(error) if isinstance(error, SolveError) else "out of memory\n  Fix: lower the nodes or the draws"
        if format is Format.json and getattr(error, "run", None) is None:
            from fvi_cli.experiments.summary import failure

            print(json.dumps(failure(message), indent=2))
        say(f"error: {message}")
        sys.exit(3)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        say(f"error: {error.filename or 'cannot write the output'}: {error.strerror}\n  Fix: check the path and disk")
        sys.exit(2)


def show(format: Format, record: Any, tables: Callable[[], Sequence[Table]], flat: Callable[[], Table]) -> None:
    """The record as JSON, the flat table as CSV, or the tables in any other format."""
    if format is not Format.table and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    if format is Format.json:
        print(json.dumps(record, indent=2, allow_nan=False))
    elif format is Format.csv:
        formats.write_csv(flat(), sys.stdout)
    else:
        formats.write(tables(), format.value, sys.stdout)


def show_table(format: Format, table: Table) -> None:
    rows = [[raw(cell) for cell in row] for row in table.rows] if format is Format.json else []
    show(format, {"format": 1, "columns": list(table.columns), "rows": rows}, lambda: [table], lambda: table)
