"""The output: its columns, and its files. CSV, JSON and Parquet are written with no Python loop over rows."""

import errno
import json
import os
import re
import stat
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from jaxtyping import Float, Int

from jaxslr import batches, sparse
from jaxslr.problem import Problem
from jaxslr.result import Result, Status
from jaxslr.tolerances import ACTIVE, FEASIBLE

Column = tuple[str, Any]  # a name, and a NumPy or Arrow array
Writer = Callable[[Iterable[pa.Table], IO[bytes]], None]
Entries = Float[np.ndarray, "batch constraints"]

STATUS_NAMES = [status.name.lower() for status in Status]
_RESERVED = ("status", "value", "bound", "gap", "verified", "nodes", "message")

# A spreadsheet runs a cell that starts with one of these, unless it is a plain number or a lone sign. One that splits
# on another delimiter than the comma ignores our quotes, so for it a cell also starts after each such delimiter.
_SIGNS = "-=+@＝＋－＠"
_BREAKS = ";\t\r\n"
_HARMLESS = rf" *[-+](\d*[.,]?\d+([eE][-+]?\d+)?)? *([{_BREAKS}]|\Z)"
_FORMULA_START = re.compile(rf'\A(?=[\t\r])|(?:\A|(?<=[{_BREAKS}]))(?!{_HARMLESS})(?=(?:[^\S\t\r\n]|")*+[{_SIGNS}])')
_MAY_HOLD_FORMULA = rf'^[\t\r]|(^|[{_BREAKS}])[\s\pZ"]*[{_SIGNS}]'  # matches more, but Arrow can run it


# The columns, and what a report adds to them


def tabulate(
    result: Result,
    variables: Sequence[str],
    integrality: Any,
    carried: Sequence[Column] = (),
    parameters: Sequence[Column] = (),
    reported: Sequence[Column] = (),
    rank: Int[np.ndarray, " rows"] | None = None,
) -> pa.Table:
    """Return the output's rows, one for each plan. What is NaN in the Result is null here."""
    are_integers = np.broadcast_to(integrality, len(variables))
    point = [
        (name, _whole_numbers(values) if is_integer else values)
        for name, values, is_integer in zip(variables, result.x.T, are_integers)
    ]
    # Where names clash, the earlier of these keeps its own.
    ranks = [] if rank is None else [("rank", rank)]
    taken = {*_RESERVED, *dict(ranks)}
    point = _uniquely_named(point, "variable", taken)
    parameters = _uniquely_named(parameters, "parameter", taken)
    reported = _uniquely_named(reported, "report", taken)
    carried = _uniquely_named(carried, "input", taken)
    columns = [
        *carried,
        *parameters,
        *ranks,
        ("status", pa.array(STATUS_NAMES).take(result.status)),
        ("value", result.value),
        ("bound", result.bound),
        ("gap", result.gap),
        ("verified", result.verified),
        ("nodes", result.nodes.astype(np.int64)),
        *point,
        *reported,
        ("message", pa.array(result.message.tolist(), pa.string())),
    ]
    return pa.table({name: _as_arrow(values) for name, values in columns})


def input_names(rows: pa.Table) -> list[str]:
    """Return the names of the carried columns, of the parameters, and of any rank."""
    return rows.column_names[: rows.column_names.index("status")]


def first_answer(rows: pa.Table) -> int:
    """Return the place of the first variable's column."""
    return rows.column_names.index("nodes") + 1


def answer_names(rows: pa.Table) -> list[str]:
    """Return the names of the variables' columns, and then those of a report."""
    return rows.column_names[first_answer(rows) : -1]


def status_codes(rows: pa.Table) -> Int[np.ndarray, " rows"]:
    """Return each row's status as a code of `Status`."""
    return pc.index_in(rows["status"], pa.array(STATUS_NAMES)).to_numpy().astype(int)


def best_rows(rows: pa.Table) -> pa.Table:
    """Return each instance's first row, from rows that have a rank."""
    return rows.filter(pc.equal(rows["rank"], 1))


class Family(NamedTuple):
    """The entries of one name with sets, such as those of a variable, and where they are among `answer_names`."""

    name: str
    indices: list[tuple[str, Any, Int[np.ndarray, " entries"]]]  # each set's name, its labels, and each entry's own
    columns: dict[str, Int[np.ndarray, " entries"]]  # by what they hold: the name itself, or dual and slack

    @property
    def places(self) -> Int[np.ndarray, " entries"]:
        """The first column of each entry."""
        return next(iter(self.columns.values()))

    @property
    def size(self) -> int:
        return len(self.places)

    def moved(self, new_places: Int[np.ndarray, " columns"]) -> "Family":
        """Return the family with its columns at new places, and without the entries whose new place is negative."""
        stays = new_places[self.places] >= 0
        indices = [(name, labels, positions[stays]) for name, labels, positions in self.indices]
        return Family(self.name, indices, {title: new_places[own[stays]] for title, own in self.columns.items()})


def _uniquely_named(columns: Sequence[Column], role: str, taken: set[str]) -> list[Column]:
    """Rename the columns whose names are taken, and add to those: a variable `value` becomes `value_variable`."""
    renamed = []
    for name, values in columns:
        while name in taken:
            name += f"_{role}"
        taken.add(name)
        renamed.append((name, values))
    return renamed


def _whole_numbers(values: Float[np.ndarray, " batch"]) -> pa.Array:
    fits = np.abs(values) < 2.0**63
    return pa.array(np.where(fits, values, 0).astype(np.int64), mask=~fits)


def _as_arrow(values: Any) -> pa.Array:
    return pa.array(values, from_pandas=True) if isinstance(values, np.ndarray) else values


class Prices(NamedTuple):
    """Each constraint's dual and slack, which are NaN where there is no point."""

    duals: Entries
    slacks: Entries

    @classmethod
    def of_rows(cls, problem: Problem, result: Result) -> "Prices":
        """Return those of the rows of A_ub and then of A_eq. A row that is tight up to rounding has no slack."""
        A_ub = sparse.own(problem.A_ub)
        slack_ub = affine_at(-A_ub, problem.b_ub, result.x)
        size = affine_at(abs(A_ub), 0, np.abs(result.x))
        tolerance = np.where(result.dual_ub != 0, FEASIBLE, ACTIVE)
        slack_ub = np.where(slack_ub <= tolerance * size, 0, slack_ub)
        slacks = np.concatenate([slack_ub, np.zeros_like(result.dual_eq)], axis=1)
        slacks[np.isnan(result.value)] = np.nan
        duals = np.concatenate([result.dual_ub, result.dual_eq], axis=1)
        duals[np.isin(result.status, [Status.UNBOUNDED, Status.ZERO_DENOMINATOR])] = np.nan  # the point is no optimum
        return cls(duals, slacks)

    @classmethod
    def unknown(cls, batch: int, constraints: int) -> "Prices":
        """Return the prices of instances that were not solved."""
        shape = (batch, constraints)
        return cls(np.full(shape, np.nan), np.full(shape, np.nan))

    def columns(self, labels: Sequence[str], report: Collection[str]) -> list[Column]:
        """Return the columns that `report` asks for."""
        columns: list[Column] = []
        if "duals" in report:
            columns += [(f"dual[{label}]", duals) for label, duals in zip(labels, self.duals.T)]
        if "slacks" in report:
            columns += [(f"slack[{label}]", slacks) for label, slacks in zip(labels, self.slacks.T)]
        return columns

    def binding(self, described: Sequence[tuple[str, str]]) -> list[tuple[str, str, float]]:
        """Return the label, the text and the dual of each constraint that has no slack in the first instance."""
        tight = np.flatnonzero(self.slacks[0] == 0).tolist()
        return [(*described[k], self.duals[0, k]) for k in tight]


class Details(NamedTuple):
    """What the terminal shows of a single instance, beyond its row. It travels as that row's metadata."""

    ratios: Sequence[tuple[str, float]] = ()  # each one's text and value
    binding: Sequence[tuple[str, str, float]] = ()  # each constraint's label, text and dual

    @classmethod
    def of(cls, row: pa.Table) -> "Details":
        """Return the details that are attached to a row, if any."""
        metadata = row.schema.metadata or {}
        return cls(*json.loads(metadata.get(b"details", "[]")))

    def attached(self, row: pa.Table) -> pa.Table:
        """Return the row with these details attached."""
        return row.replace_schema_metadata({"details": json.dumps(self)})


def affine_at(matrix: sparse.Matrix, constants: Any, x: Float[np.ndarray, "batch variables"]) -> Entries:
    """Return matrix @ x + constants. A flat batch may share the matrix or the constants."""
    batched = matrix[None] if matrix.ndim == 2 else matrix
    with np.errstate(all="ignore"):
        return batches.apply(batched, x) + constants


# Files, written one chunk of rows at a time


@contextmanager
def replacing(path: Path, scratch: Path | None = None, like: Path | None = None) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` once it is whole and on the disk.

    Until then it is `scratch`, or a hidden file beside it. From its first byte it has the permissions of `like`, or of
    `path`, if that exists.
    """
    scratch = scratch or path.with_name(f".{path.name}.tmp")
    try:
        with _create_like(scratch, like or path) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
        _sync_folder(path.parent)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):  # a failed write does not say which file
            error.filename = error.filename or str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def _create_like(path: Path, like: Path) -> IO[bytes]:
    """Create a file with the permissions of another one, or with fewer if the disk does not let them be changed."""
    path.unlink(missing_ok=True)  # one that a killed run left would keep its own
    if not like.exists():
        return path.open("wb")
    mode = stat.S_IMODE(like.stat().st_mode)
    file = open(path, "wb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    with suppress(OSError):
        os.chmod(path, mode)  # the umask may have taken some away
    return file


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, where the system lets a folder be opened and synced."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_csv(chunks: Iterable[pa.Table], file: IO[bytes]) -> None:
    """Write CSV that keeps every digit, and in which a spreadsheet finds no formula."""
    for position, rows in enumerate(chunks):
        if position == 0:
            titles = _csv_cells(pa.array(rows.column_names)).to_pylist()
            _write_all(file, ",".join(titles).encode() + b"\n")
        parts: list[pa.Array | str] = []
        for column in rows.columns:
            parts += [_csv_cells(column.combine_chunks()), ","]
        parts[-1] = "\n"
        _write_all(file, _joined(parts))
        file.flush()


def write_json(chunks: Iterable[pa.Table], file: IO[bytes]) -> None:
    """Write a list of objects, one to a line."""
    file.write(b"[")
    for position, rows in enumerate(chunks):
        parts: list[pa.Array | str] = []
        for name, column in zip(rows.column_names, rows.columns):
            separator = ", " if parts else ",\n{"
            parts += [f"{separator}{json.dumps(name)}: ", _json_cells(column.combine_chunks())]
        lines = _joined([*parts, "}"])
        file.write(lines if position else lines[1:])  # no comma comes before the first object
    file.write(b"\n]\n")


def write_parquet(chunks: Iterable[pa.Table], file: IO[bytes]) -> None:
    """Write a Parquet file with a row group for each chunk."""
    chunks = iter(chunks)
    first = next(chunks)
    text_columns = [field.name for field in first.schema if pa.types.is_string(field.type)]
    with pq.ParquetWriter(file, first.schema, use_dictionary=text_columns) as writer:
        writer.write_table(first)
        for rows in chunks:
            writer.write_table(rows)


WRITERS: dict[str, Writer] = {
    ".csv": write_csv,
    ".json": write_json,
    ".parquet": write_parquet,
}


def _write_all(file: IO[bytes], content: bytes | memoryview) -> None:
    """Write all of the content. An unbuffered standard output may take a part, and report a full disk only later."""
    while len(content):
        written = file.write(content) or 0
        content = content[written:]


def _csv_cells(column: pa.Array) -> pa.Array:
    """Return a column's cells as they stand in a CSV file."""
    if not pa.types.is_string(column.type):
        return column.cast(pa.string()).fill_null("")
    encoded = column.dictionary_encode()  # statuses and messages repeat
    texts = _without_formulas(encoded.dictionary)
    needs_quotes = pc.match_substring_regex(texts, f'[",{_BREAKS}]')  # some spreadsheets split on semicolons or tabs
    escaped = pc.replace_substring(texts, '"', '""')
    in_quotes = pc.binary_join_element_wise('"', escaped, '"', "")
    return pc.if_else(needs_quotes, in_quotes, texts).take(encoded.indices)


def _without_formulas(texts: pa.Array) -> pa.Array:
    """Put an apostrophe before whatever a spreadsheet would run."""
    suspect = pc.match_substring_regex(texts, _MAY_HOLD_FORMULA)
    escaped = [_FORMULA_START.sub("'", text) for text in texts.filter(suspect).to_pylist()]
    return pc.replace_with_mask(texts, suspect, pa.array(escaped, pa.string()))


def _json_cells(column: pa.Array) -> pa.Array:
    """Return a column's cells as JSON."""
    if pa.types.is_string(column.type):
        encoded = column.dictionary_encode()
        texts = [json.dumps(text) for text in encoded.dictionary.to_pylist()]
        return pa.array(texts, pa.string()).take(encoded.indices)
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_finite(column), column, None)  # JSON has no infinity
    return column.cast(pa.string()).fill_null("null")


def _joined(parts: list[pa.Array | str]) -> memoryview:
    """Return the bytes of every row's parts, end to end. That is how Arrow holds an array of text."""
    lines = pc.binary_join_element_wise(*parts, "")
    if not len(lines):
        return memoryview(b"")
    _validity, offsets, content = lines.buffers()
    end = np.frombuffer(offsets, np.int32)[len(lines)]
    return memoryview(content)[:end]
