"""The commands, their options, and how they end. Each imports its work only when it runs, so help comes at once."""

import io
import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import click

from jaxslr import examples
from jaxslr.cli import check_interrupt
from jaxslr.cli.sources import Axis, parse_setting, parse_span, split_setting
from jaxslr.io.files import encoding_named
from jaxslr.io.spelling import REPORTS, report_words, shortened
from jaxslr.options import KERNELS, METHODS, Options
from jaxslr.version import __version__

_FILE = click.Path(path_type=Path, readable=False)
_COUNT = click.IntRange(min=1)

_BAD_USAGE = 2
_PIPE_CLOSED = 141  # what a shell reports for SIGPIPE
_LONGEST_LINE = 700


class _Parsed(click.ParamType):
    """An option that a function reads, raising ValueError with the cause."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except (ValueError, LookupError) as error:
            self.fail(f"{shortened(value, 80)}: {error}", param, ctx)


def _one_file(_context: click.Context, option: click.Parameter, paths: tuple[Path, ...]) -> Path | None:
    """Return an option's last file. A second table could be meant as more rows or as more columns, so it is refused."""
    if len(set(paths)) > 1:
        if option.name == "table":
            raise click.UsageError("--table is given more than once; put the scenarios in one file")
        click.echo(f"note: --{option.name} is given more than once, and only {paths[-1]} is written", err=True)
    return paths[-1] if paths else None


def _all_reports(_context: click.Context, _option: click.Parameter, given: tuple[Sequence[str], ...]) -> Sequence[str]:
    """Join the words of every --report."""
    return report_words(chain.from_iterable(given))


_file_option = partial(click.option, type=_FILE, multiple=True, callback=_one_file)
_maximize_option = click.option("--maximize", metavar="EXPR", help="An objective in place of the file's own.")
_minimize_option = click.option("--minimize", metavar="EXPR", help="The same, to be minimised.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__)
def commands() -> None:
    """Global optima of sums of linear ratios, for thousands of instances at once."""


@commands.command()
def demo() -> int:
    """Solve a few examples, then 10,000 at once."""
    from jaxslr.cli.demo import run_demo

    return run_demo()


@commands.command()
@click.argument("name", type=click.Choice(examples.MODELS + examples.FOLDERS + examples.TABLES))
@click.option("--out", type=_FILE, metavar="FOLDER", help="Write it into this folder, with its tables.")
def example(name: str, out: Path | None) -> None:
    """Print an example model or table, to save and edit.

    Printed, `efficiency` scores one branch. In a folder, it scores all those in its tables. `plan` needs a folder.
    """
    if out:
        for path in examples.write(name, out):
            click.echo(path)
    elif name in examples.FOLDERS:
        raise ValueError(f"{name} comes with tables, and so needs a folder: jaxslr example {name} --out {name}")
    else:
        click.echo(examples.model_path(name).read_text(encoding="utf-8"), nl=False)


@commands.command()
@click.argument("file", type=_FILE)
@_maximize_option
@_minimize_option
@click.option("--set", "settings", type=_Parsed("NAME=VALUE", parse_setting), multiple=True, help="Set a parameter.")
@click.option(
    "--sweep",
    "axes",
    type=_Parsed("NAME=VALUES", Axis.parse),
    multiple=True,
    help="Sweep a parameter over START:STOP:COUNT or V1,V2,... Several form a grid, the last one fastest.",
)
@_file_option("--table", help="One instance for each row of a CSV or Parquet file, or of a workbook.")
@_file_option("--out", help="Write the results as .csv, .parquet, .json or .xlsx; - is CSV on standard output.")
@_file_option("--plot", help="Draw the results as .png, .svg or .pdf.")
@_file_option("--proof", help="Write a proof of one instance's optimum as .json, for `jaxslr check`.")
@click.option(
    "--report",
    type=_Parsed("WORDS", report_words),
    multiple=True,
    callback=_all_reports,
    help=f"Add columns: any of {','.join(REPORTS)}.",
)
@click.option("--fix", type=_Parsed("NAME=VALUE", parse_setting), multiple=True, help="Hold a variable at a value.")
@click.option("--plans", type=_COUNT, metavar="K", help="Give the K best choices of the whole numbers.")
@click.option("--show", metavar="NAMES", multiple=True, help="The only variables or expressions to show.")
@click.option(
    "--changes",
    type=_Parsed("NAME=FROM:TO", parse_span),
    multiple=True,
    help="Find where the plan changes as a parameter runs over this range.",
)
@click.option("--resume", is_flag=True, help="Go on from the finished chunks of an interrupted run.")
@click.option("--workers", type=_COUNT, metavar="N", help="Solve on a local Dask cluster of N processes.")
@click.option("--scheduler", metavar="ADDRESS", help="Solve on the Dask cluster at this address.")
@click.option("--chunk-size", type=_COUNT, metavar="N", help="Instances in a chunk.  [default: by their size]")
@click.option("--sheet", metavar="NAME", help="The table's sheet in a workbook.")
@click.option("--encoding", type=_Parsed("NAME", encoding_named), help="The table's encoding, such as cp1250.")
@click.option("--decimal", type=click.Choice(["point", "comma"]), help="The table's decimal mark.")
@click.option("--atol", default=Options.atol, show_default=True, help="The absolute gap that closes an instance.")
@click.option("--rtol", default=Options.rtol, show_default=True, help="The relative gap that closes an instance.")
@click.option("--method", type=click.Choice(METHODS), default=Options.method, help="The relaxation.")
@click.option("--kernel", type=click.Choice(KERNELS), default=Options.kernel, help="The LP solver.")
@click.option("--exact/--no-exact", default=Options.exact, show_default=True, help="Re-check in exact arithmetic.")
@click.option("--time-limit", type=float, metavar="SECONDS", help="A limit for the whole run.")
@click.option("--node-limit", type=_COUNT, metavar="N", help="A limit for each instance.")
@click.option("--progress/--no-progress", default=None, help="Show a progress bar.  [default: on a terminal]")
def solve(**given: Any) -> int:
    """Solve FILE: a .toml model; an MPS, LP, SBML or cobrapy file; or .json or .npz with Problem's fields.

    \b
    jaxslr example transport > transport.toml
    jaxslr solve transport.toml --sweep toll=0:12:200 --out results.csv --plot results.png
    jaxslr solve iML1515.xml --maximize "objective / -EX_glc__D_e"

    Exits with 0 if every instance has a definite answer, infeasible included; with 1 if some hit a limit,
    invalid data or a numerical error; and with 2 on bad usage or an unreadable file.
    """
    from jaxslr.cli.request import Request
    from jaxslr.cli.solve import run_changes, run_solve

    solver_options = {field.name: given.pop(field.name) for field in fields(Options)}
    request = Request(options=Options(**solver_options), **given)
    return run_changes(request) if request.changes else run_solve(request)


@commands.command()
@click.argument("model", type=_FILE)
@click.argument("file", type=_FILE)
@_maximize_option
@_minimize_option
@click.option(
    "--set",
    "settings",
    type=_Parsed("NAME=VALUE", split_setting),
    multiple=True,
    help="Set a parameter, or give the index of for_each its label.",
)
def export(**given: Any) -> None:
    """Write one instance of MODEL as an .lp FILE for another solver, with a bilinear row for each ratio."""
    from jaxslr.cli.export import run_export

    run_export(**given)


@commands.command()
@click.argument("file", type=_FILE)
def check(file: Path) -> int:
    """Check the proof in FILE in exact arithmetic. Exits with 0 if it holds, and with 1 if it does not."""
    from jaxslr.proof import checker

    return checker.main(str(file))


def run(arguments: Sequence[str]) -> int:
    """Run a command and return its exit code. An error that the user can mend gets one line."""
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
        cause = shortened(_cause(error), _LONGEST_LINE)
        notes = getattr(error, "__notes__", [])
        click.echo("; ".join([f"jaxslr: {cause}", *notes]), err=True)
        return _BAD_USAGE


def _drop_unwritable_output() -> None:
    """Discard what standard output cannot take, or Python would try again as it exits, and complain."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _cause(error: BaseException) -> str:
    """Return what went wrong, in the user's terms."""
    match error:
        case click.ClickException():
            return error.format_message()
        case MemoryError():
            return "out of memory"
        case OSError(strerror=str(cause), filename=name):
            return f"{name}: {cause}" if name else cause
    return str(error)


class _NoteHandler(logging.Handler):
    """Prints each record of the log as a note."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)  # looked up now, as a progress bar replaces it


@contextmanager
def _notes_on_stderr() -> Iterator[None]:
    """Show the package's log while a command runs."""
    log = logging.getLogger("jaxslr")
    handler = _NoteHandler()
    earlier_level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(earlier_level)
