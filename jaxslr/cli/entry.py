"""The process around a command: its notes, and how it ends."""

import io
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import click

from jaxslr.cli.commands import commands
from jaxslr.cli.interrupts import check_interrupt
from jaxslr.io.spelling import shortened

_BAD_USAGE = 2
_PIPE_CLOSED = 141  # what a shell reports for SIGPIPE
_LONGEST_LINE = 700


def run(arguments: Sequence[str]) -> int:
    """Run a command and give its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show is no failure
    try:
        with _notes_on_stderr(), commands.make_context("jaxslr", list(arguments)) as context:
            return commands.invoke(context) or 0
    except click.exceptions.Exit as early:
        return early.exit_code
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return _BAD_USAGE
    except BrokenPipeError:
        _drop_unwritable_output()
        return _PIPE_CLOSED
    except (click.ClickException, ValueError, OSError, MemoryError) as error:
        check_interrupt()
        _drop_unwritable_output()
        line = "; ".join([shortened(_cause(error), _LONGEST_LINE), *getattr(error, "__notes__", [])])
        click.echo(f"jaxslr: {line}", err=True)
        return _BAD_USAGE


def _drop_unwritable_output() -> None:
    """Otherwise Python tries again as it exits, and complains."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _cause(error: BaseException) -> str:
    match error:
        case click.ClickException():
            return error.format_message()
        case MemoryError():
            return "out of memory"
        case OSError(strerror=str(cause), filename=name):
            return f"{name}: {cause}" if name else cause
    return str(error)


class _Note(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)  # looked up now, as a progress bar replaces it


@contextmanager
def _notes_on_stderr() -> Iterator[None]:
    log = logging.getLogger("jaxslr")
    handler = _Note()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
