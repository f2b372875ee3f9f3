"""The [data] of a model: sets and parameters from tables."""

import logging
import os
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from jaxslr.io.files import encoding_named
from jaxslr.io.header import Names, bound_columns, folded
from jaxslr.io.labelled import DataNames, LabelledTable
from jaxslr.io.numbers import is_number
from jaxslr.io.spelling import AmbiguousTable, canonical, nearest, quoted, shortened, unknown
from jaxslr.io.table import DECIMAL_MARKS, Reading
from jaxslr.model import limits
from jaxslr.model.coefficients import Places
from jaxslr.model.declarations.symbols import Key
from jaxslr.model.sets import ABSENT, Labels, Set, entries, entry_labels, flattened

log = logging.getLogger(__name__)

_REMEDIES = {
    "decimal": "set decimal point or comma",
    "encoding": "name its code page with encoding, or save as UTF-8",
}


class Data:
    """Reads tables in turn. `wanted` are the names that the model reads and that could come from one."""

    def __init__(self, sets: Mapping[str, Set], wanted: Collection[str]) -> None:
        self.sets = dict(sets)
        self._wanted = Names(sorted(wanted))
        self.parameters: dict[str, tuple[tuple[Set, ...], np.ndarray]] = {}
        self.words: dict[str, tuple[Set, Labels]] = {}
        self.origins: dict[str, Path] = {}  # of each name
        self.digests: dict[Path, str] = {}
        self.in_float32: list[str] = []
        self.keyed: set[str] = set()  # the parameters that have a table of their own

    def read(self, text: str, given: Any) -> None:
        """Take in one entry of [data]. Raises ValueError with the file, the place and the cause."""
        key = Key.parse("data", text)
        path, reading = _source(text, given)
        names = key.sets or (canonical(key.name),)
        known = [self.sets[name] for name in names if name in self.sets]
        labels = [label for over in known[-1:] if len(names) > 1 and over.numbers is None for label in over]
        header = DataNames([key.name, *labels] if key.sets else self._wanted.all, names)
        try:
            table = LabelledTable(
                path,
                header,
                reading,
                lambda titles: _label_columns(titles, names),
                lambda label: any(over.find(label) != ABSENT for over in known),
                limits.MOST_COEFFICIENTS,
            )
            self._read_table(table, key, path)
        except FileNotFoundError:
            match = nearest(path.name, os.listdir(path.parent) if path.parent.is_dir() else [])
            raise ValueError(
                f"{path}: there is no such file" + f"; did you mean {quoted(match)}?" * bool(match)
            ) from None
        except AmbiguousTable as error:
            entry = f'{{ file = "{path.name}", {error.option} = "..." }}'
            raise ValueError(f"{path}: {error.cause}; {_REMEDIES[error.option]}; in [data], write {entry}") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        self.digests[path] = table.digest
        self.keyed.update([key.name] if key.sets else [])

    def _read_table(self, table: LabelledTable, key: Key, path: Path) -> None:
        is_matrix = len(table.label_columns) < len(key.sets)
        if not is_matrix and table.columns and all(is_number(table.titles[column]) for column in table.columns):
            raise ValueError(f"row {table.header_number} has numbers where a header should be")
        if not key.sets:
            return self._read_list(table, canonical(key.name), path)
        table.check_one_header()
        try:
            (self._read_matrix if is_matrix else self._read_long)(table, key, path)
        except AmbiguousTable:
            raise
        except ValueError as error:
            looks_long = is_matrix and len(table.columns) == 2
            hint = f"; if it is in long form, its header must begin with {', '.join(key.sets)}" * looks_long
            raise ValueError(f"{error}{hint}") from None

    def _read_list(self, table: LabelledTable, name: str, path: Path) -> None:
        """A label in each row, and a parameter in each column. Columns that the model never reads may hold anything."""
        titles = table.titles
        used = self._used_columns(table)
        numeric = {parameter: column for parameter, column in used.items() if table.has_numbers(column)}
        table.settle([(titles[column], [column]) for column in numeric.values()])
        over, order = self._rows(table, [name])
        for parameter, column in used.items():
            if parameter in numeric:
                self._define(parameter, path, over, table.numbers([column])[order, 0], column in table.in_float32)
            else:
                self._claim(parameter, path)
                words, codes = table.words(column)
                kinds = _new_set(parameter, words)
                self.words[parameter] = over[0], Labels(kinds, np.array([*map(kinds.find, words)])[codes[order]])
        for column in (column for column in table.columns if column not in used.values()):
            values = table.lenient([column])[order, 0]
            parameter = "_".join(canonical(titles[column]).split())
            if parameter.isidentifier() and not np.isnan(values).any():
                self._define(parameter, path, over, values, False)

    def _used_columns(self, table: LabelledTable) -> dict[str, int]:
        titles = table.titles
        used = dict[str, int]()
        for match in (self._wanted.plain, self._wanted.with_unit):
            free = {column for column in table.columns if titles[column]} - {*used.values()}
            fitting = (match(title) if column in free else [] for column, title in enumerate(titles))
            used |= bound_columns(titles, ([name for name in names if name not in used] for names in fitting))
        return dict(sorted(used.items(), key=lambda item: item[1]))

    def _read_long(self, table: LabelledTable, key: Key, path: Path) -> None:
        """A column for each set, and then the value."""
        named = [column for column in table.columns if Names([key.name, "value"]).named(table.titles[column])]
        if len(columns := named or [column for column in table.columns if table.has_numbers(column)]) != 1:
            raise ValueError(f"beside its labels it needs one column of numbers, or one called {shortened(key.name)}")
        table.settle([(table.titles[columns[0]], columns)])
        sets, flat = self._cells(table, key.sets)
        if len(sets) == 1:
            _check_complete(sets, flat, "row")
        values = np.zeros(entries(sets))
        values[flat] = table.numbers(columns)[:, 0]
        self._define(key.name, path, sets, values, columns[0] in table.in_float32)

    def _read_matrix(self, table: LabelledTable, key: Key, path: Path) -> None:
        """The last set across, and the others down. If the labels show that it is transposed, the first is across."""
        remarks = table.remarks() if key.sets[-1] in self.sets else []
        if not (columns := [column for column in table.columns if column not in remarks]):
            raise ValueError(f"it has no column of numbers for {shortened(key.name)}")
        for column in remarks:
            log.info(f"skipped column {quoted(table.titles[column])} of {path}, which holds no number")
        table.settle([(key.name, columns)])
        columns = table.without_total(columns)
        titles = [table.titles[column] for column in columns]
        transposed = len(key.sets) == 2 and self._is_transposed(table, key.sets, titles)
        *down, across = key.sets[::-1] if transposed else key.sets
        sets, order = self._rows(table, down)
        places = [f"row {table.header_number}, column {column + 1}" for column in columns]
        over, positions = self._labelled(across, titles, places)
        _check_unique([over], positions, np.add(columns, 1), "column")
        _check_complete([over], positions, "column")
        values = table.numbers(columns)[order][:, np.argsort(positions)]
        if transposed:
            log.info(f"{path} has {down[0]} down and {across} across, and is read that way")
        sets, values = ((over, *sets), values.T) if transposed else ((*sets, over), values)
        self._define(key.name, path, sets, values, any(column in table.in_float32 for column in columns))

    def _is_transposed(self, table: LabelledTable, names: Sequence[str], titles: list[str]) -> bool:
        def fits(down: str, across: str) -> list[bool]:
            pairs = ((self.sets.get(down), table.words(table.label_columns[0])[0]), (self.sets.get(across), titles))
            return [len(over) == len(found) and ABSENT not in map(over.find, found) for over, found in pairs if over]

        as_declared = fits(*names)
        turned = fits(*names[::-1])
        if all(as_declared) != all(turned):
            return all(turned)
        return all(turned) and folded(table.titles[table.label_columns[0]]) == folded(names[1]) != folded(names[0])

    def _rows(self, table: LabelledTable, names: Sequence[str]) -> tuple[tuple[Set, ...], Places]:
        """The sets, and the row of each of their entries. None may be missing."""
        sets, flat = self._cells(table, names)
        _check_complete(sets, flat, "row")
        return sets, np.argsort(flat)

    def _cells(self, table: LabelledTable, names: Sequence[str]) -> tuple[tuple[Set, ...], Places]:
        """The sets, and the entry that each row's labels name. None may be repeated."""
        columns = [table.words(column) for column in table.label_columns]
        places = [
            [
                f"row {number}, column {column + 1}"
                for number in table.row_numbers[np.unique(codes, return_index=True)[1]]
            ]
            for column, (_, codes) in zip(table.label_columns, columns)
        ]
        for name in (name for name in names if name not in self.sets):
            own = [k for k in range(len(names)) if names[k] == name]  # a set may label two columns
            self._labelled(name, [*chain(*(columns[k][0] for k in own))], [*chain(*(places[k] for k in own))])
        sets = tuple(self.sets[name] for name in names)
        limits.check(entries(sets), limits.MOST_MEMBERS, "its sets have {} entries")
        found = zip(names, columns, places)
        flat = flattened([self._labelled(name, labels, own)[1][codes] for name, (labels, codes), own in found], sets)
        _check_unique(sets, flat, table.row_numbers, "row")
        return sets, flat

    def _labelled(self, name: str, labels: list[str], places: list[str]) -> tuple[Set, Places]:
        """The set, which takes these labels if it has none yet, and their positions in it."""
        if "" in labels:
            raise ValueError(f"{places[labels.index('')]} has no label of {name}")
        if name not in self.sets:
            self.sets[name] = _new_set(name, labels)
        positions = np.array([self.sets[name].find(label) for label in labels], int)
        for k in np.flatnonzero(positions == ABSENT)[:1]:
            raise ValueError(f"{places[k]}: {self.sets[name].lacks(labels[k])}")
        return self.sets[name], positions

    def _claim(self, name: str, path: Path) -> None:
        if name in self.origins:
            raise ValueError(f"it defines {shortened(name)}, and so does {self.origins[name]}; rename or delete one")
        self.origins[name] = path

    def _define(self, name: str, path: Path, sets: tuple[Set, ...], values: np.ndarray, in_float32: bool) -> None:
        self._claim(name, path)
        total = sum(each.size for _, each in self.parameters.values()) + values.size
        limits.check(total, limits.MOST_COEFFICIENTS, "the tables would have {} numbers")
        self.parameters[name] = sets, np.ascontiguousarray(values).reshape([*map(len, sets)])
        self.in_float32 += [name] * in_float32


def _source(key: str, given: Any) -> tuple[Path, Reading]:
    """A file's name, or a table of that and of what the command line's options say about a --table."""
    options = dict(given) if isinstance(given, Mapping) else {"file": given}
    try:
        for stray in options.keys() - {"file", "sheet", "encoding", "decimal"}:
            raise ValueError(unknown("key", stray, ["file", "sheet", "encoding", "decimal"]))
        if "file" not in options or not all(isinstance(value, str | os.PathLike) for value in options.values()):
            raise ValueError(f"it must be the name of a file in quotes, not {shortened(repr(given))}")
        if options.get("decimal") not in DECIMAL_MARKS:
            raise ValueError('decimal must be "point" or "comma"')
        encoding = encoding_named(options["encoding"]) if "encoding" in options else None
    except (ValueError, LookupError) as error:
        raise ValueError(f"data {quoted(key)}: {error}") from None
    return Path(options["file"]), Reading(encoding, DECIMAL_MARKS[options.get("decimal")], options.get("sheet"))


def _label_columns(titles: list[str], names: Sequence[str]) -> list[int]:
    """A column for each set, or in a matrix for each but the last. If their titles do not say, they are the first."""
    if len(titles) < len(names):
        raise ValueError(f"it has too few columns for {', '.join(names)}")
    keys = [*map(folded, titles)]
    found = list[int]()
    for name in map(folded, names):
        if not (columns := [column for column, key in enumerate(keys) if key == name and column not in found]):
            break
        found.append(columns[0])
    return found if len(found) >= max(len(names) - 1, 1) else [*range(max(len(names) - 1, 1))]


def _new_set(name: str, labels: list[str]) -> Set:
    """The set of these labels, with a note on any two that may be one."""
    over = Set(name, [*{canonical(label): label for label in labels}.values()])
    spellings = dict[str, str]()
    for label in (label for label in over if not any(map(str.isdigit, label))):
        if (other := spellings.setdefault(folded(label), label)) != label:
            log.warning(f"{quoted(other)} and {quoted(label)} are taken as two labels of {name}")
    return over


def _labels_at(sets: Sequence[Set], entry: int) -> str:
    return ", ".join(map(quoted, entry_labels(sets, entry)))


def _check_unique(sets: Sequence[Set], flat: Places, numbers: Places, line: str) -> None:
    order = np.argsort(flat, kind="stable")
    for k in np.flatnonzero(np.diff(flat[order]) == 0)[:1]:
        first, second = numbers[order[k : k + 2]]
        raise ValueError(f"{_labels_at(sets, flat[order[k]])} is repeated, in {line}s {first} and {second}")


def _check_complete(sets: Sequence[Set], flat: Places, line: str) -> None:
    if (count := entries(sets) - len(flat)) > 0:
        missing = int(np.bincount(flat, minlength=entries(sets)).argmin())
        more = f", and {count - 1:,} more are missing" * (count > 1)
        raise ValueError(f"it has no {line} for {_labels_at(sets, missing)} of {', '.join(s.name for s in sets)}{more}")
