"""The [data] and the settings of a model: sets and parameters from tables."""

import logging
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxslr.io.files import encoding_named, no_such_file
from jaxslr.io.labelled import DataNames, LabelledTable
from jaxslr.io.numbers import is_number
from jaxslr.io.settings import read_values
from jaxslr.io.sheet import Names, Reading, bound_columns, folded
from jaxslr.io.spelling import AmbiguousTable, a_few, canonical, nearest, quoted, shortened, unknown
from jaxslr.io.strays import Stray, find_stray, find_subtotal
from jaxslr.io.survey import statistic_named
from jaxslr.io.table import DECIMAL_MARKS
from jaxslr.model import limits
from jaxslr.model.coefficients import Places
from jaxslr.model.declarations.keys import Key
from jaxslr.model.declarations.parameters import Declared, Parameters
from jaxslr.model.declarations.titles import EntryNames
from jaxslr.model.sets import ABSENT, Labels, Set, entries, entry_labels, entry_name, flattened, shape_of, unflattened
from jaxslr.sizes import MOST_NUMBERS

log = logging.getLogger(__name__)

_MOST_LABELS_WITH_SUBTOTALS = 1000  # a longer table was not summed by hand, and looking would slow its reading
_REMEDIES = {
    "decimal": "set decimal point or comma",
    "encoding": "name its code page with encoding, or save as UTF-8",
}


class _LabelColumn(NamedTuple):
    """A column of labels, with each label once."""

    labels: list[str]
    places: list[str]  # the cell in which each first stands
    codes: Places  # each row's label


class Data:
    """The sets and parameters of tables that are read in turn. `wanted` are the names that a table could define."""

    def __init__(self, sets: Mapping[str, Set], wanted: Collection[str]) -> None:
        self.sets = dict(sets)
        self._wanted = Names(sorted(wanted))
        self.parameters: list[Declared] = []
        self.words: dict[str, tuple[Set, Labels]] = {}
        self.origins: dict[str, Path] = {}  # of each name
        self.digests: dict[Path, str] = {}
        self.in_float32: list[str] = []
        self.with_own_table: set[str] = set()

    def read(self, text: str, given: Any) -> None:
        """Take in one entry of [data]. Raises ValueError with the file, the place and the cause."""
        key = Key.parse("data", text)
        path, reading = _source(f"data {quoted(text)}", given)
        names = key.sets or (canonical(key.name),)
        known = [self.sets[name] for name in names if name in self.sets]
        new = [name for name in names if name not in self.sets]
        defined = len(self.parameters)
        expected_titles = [key.name] if key.sets else self._wanted.all
        if len(names) > 1 and known and known[-1].numbers is None:  # a matrix has that set's labels across
            expected_titles = [key.name, *known[-1]]
        header = DataNames(expected_titles, names)

        def is_label(label: str) -> bool:
            return any(over.find(label) != ABSENT for over in known)

        def label_columns(titles: list[str]) -> list[int]:
            return _label_columns(titles, names, is_label)

        with _naming(path, "in [data]"):
            table = LabelledTable(path, header, reading, label_columns, is_label, MOST_NUMBERS)
            self._read_table(table, key, path)
        for parameter in self.parameters[defined:]:
            _note_subtotals(parameter, new, path)
        self.digests[path] = table.digest
        if key.sets:
            self.with_own_table.add(key.name)

    def words_as_meant(self, in_model: Collection[str]) -> dict[str, tuple[Set, Labels]]:
        """Return the columns of words, with spellings that differ only in case or spaces made one.

        They stay apart if the model's labels in quotes, or one of its sets, tell them apart.
        """
        spelt = [{canonical(label).strip() for label in in_model}, *(over.spellings for over in self.sets.values())]
        words = {}
        for name, (rows, (kinds, positions)) in self.words.items():
            meant = _spellings_meant(kinds, spelt)
            changed = [f"{quoted(word)} as {quoted(meant[word])}" for word in kinds if meant[word] != word]
            if changed:
                count = np.array([meant[word] != word for word in kinds])[positions].sum()
                listed = a_few(changed, len(changed))
                log.warning(f"{count:,} of the words for {name} in {self.origins[name]} are respelt: {listed}")
            merged = Set(name, list(dict.fromkeys(meant.values())))
            new_positions = np.array([merged.find_exactly(meant[word]) for word in kinds])
            words[name] = rows, Labels(merged, new_positions[positions])
        return words

    def _read_table(self, table: LabelledTable, key: Key, path: Path) -> None:
        is_matrix = len(table.label_columns) < len(key.sets)
        if not is_matrix and table.columns and all(is_number(table.titles[column]) for column in table.columns):
            raise ValueError(f"row {table.header_number} has numbers where a header should be")
        if not key.sets:
            self._read_list(table, canonical(key.name), path)
            return
        table.check_one_header()
        if not is_matrix:
            self._read_long(table, key, path)
            return
        try:
            self._read_matrix(table, key, path)
        except AmbiguousTable:
            raise
        except ValueError as error:
            if len(table.columns) != 2:
                raise
            labels, _ = table.words(table.label_columns[0])
            has_more_labels = len(labels) < len(table.row_numbers) or not table.has_numbers(table.columns[0])
            if not has_more_labels:
                raise
            hint = f"if it is in long form, its header must begin with {', '.join(key.sets)}"
            raise ValueError(f"{str(error).removesuffix('.')}; {hint}") from None

    def _read_list(self, table: LabelledTable, name: str, path: Path) -> None:
        """Read a label from each row, and a parameter from each column. Unused columns may hold anything."""
        used = self._used_columns(table)
        numeric = [column for column in used.values() if table.has_numbers(column)]
        table.settle([(table.titles[column], [column]) for column in numeric])
        sets, order = self._rows(table, [name])
        for parameter, column in used.items():
            if column in numeric:
                values = table.numbers([column])[order, 0]
                self._define(parameter, path, sets, values, in_float32=column in table.in_float32)
            else:
                self._claim(parameter, path)
                words, codes = table.words(column)
                kinds = Set(parameter, list({canonical(word): word for word in words}.values()))
                positions = np.array([kinds.find(word) for word in words])
                self.words[parameter] = sets[0], Labels(kinds, positions[codes[order]])
        unused = [column for column in table.columns if column not in used.values()]
        for column in unused:
            values = table.lenient([column])[order, 0]
            parameter = "_".join(canonical(table.titles[column]).split())
            if parameter.isidentifier() and not np.isnan(values).any():
                self._define(parameter, path, sets, values, in_float32=False)

    def _used_columns(self, table: LabelledTable) -> dict[str, int]:
        """Return the column of each wanted name, from left to right. A plain title goes before one with a unit."""
        used: dict[str, int] = {}
        for names_in in (self._wanted.plain, self._wanted.with_unit):
            free = set(table.columns) - set(used.values())
            candidates = []
            for column, title in enumerate(table.titles):
                names = names_in(title) if title and column in free else []
                candidates.append([name for name in names if name not in used])
            used |= bound_columns(table.titles, candidates)
        return {name: used[name] for name in sorted(used, key=lambda name: used[name])}

    def _read_long(self, table: LabelledTable, key: Key, path: Path) -> None:
        """Read a table that has a column for each set, and then the value."""
        value_titles = Names([key.name, "value"])
        named = [column for column in table.columns if value_titles.named(table.titles[column])]
        columns = named or [column for column in table.columns if table.has_numbers(column)]
        if len(columns) != 1:
            raise ValueError(f"beside its labels it needs one column of numbers, or one called {shortened(key.name)}")
        [column] = columns
        table.settle([(table.titles[column], columns)])
        new = [axis for axis, name in enumerate(key.sets) if name not in self.sets and key.sets.count(name) == 1]
        sets, flat = self._cells(table, key.sets)
        for axis in new:
            sets[axis].doubt = _doubt_of_order(sets, flat, axis, path)
        if len(sets) == 1:
            _check_complete(sets, flat, "row")
        table.skip_all_but(columns, f"since {quoted(table.titles[column])} gives {key.name}")
        _note_zeros(key.name, sets, flat, path)
        values = np.zeros(entries(sets))
        values[flat] = table.numbers(columns)[:, 0]
        self._define(key.name, path, sets, values, in_float32=column in table.in_float32)

    def _read_matrix(self, table: LabelledTable, key: Key, path: Path) -> None:
        """Read a table with the last set across and the others down, or transposed if its labels show that."""
        if not table.columns:
            raise ValueError(f"it has no column of numbers for {shortened(key.name)}")
        transposed = len(key.sets) == 2 and self._is_transposed(table, key.sets)
        *down, across = reversed(key.sets) if transposed else key.sets
        columns = self._columns_across(table, key, across)
        titles = [table.titles[column] for column in columns]
        sets_down, order = self._rows(table, down)
        places = [f"row {table.header_number}, column {column + 1}" for column in columns]
        positions = self._positions(across, titles, places)
        set_across = self.sets[across]
        _check_unique([set_across], positions, np.add(columns, 1), "column")
        _check_complete([set_across], positions, "column")

        values = table.numbers(columns)[order][:, np.argsort(positions)]
        in_float32 = any(column in table.in_float32 for column in columns)
        if transposed:
            log.info(f"{path} has {down[0]} down and {across} across, and is read that way")
            self._define(key.name, path, (set_across, *sets_down), values.T, in_float32)
        else:
            self._define(key.name, path, (*sets_down, set_across), values, in_float32)

    def _columns_across(self, table: LabelledTable, key: Key, across: str) -> list[int]:
        """Return the columns of a matrix, with their numbers settled. A known set chooses its own."""
        over = self.sets.get(across)
        if over is not None:
            columns = [column for column in table.columns if over.find(table.titles[column]) != ABSENT]
            if len(columns) < len(over):
                _refuse_missing_column(table, columns, over)
            table.skip_all_but(columns, f"for {key.name}, which runs over {across}")
            table.settle([(key.name, columns)])
            return columns

        table.settle([(key.name, table.columns)])
        columns = table.without_total(table.columns)
        titles = [table.titles[column] for column in columns]
        stray = _title_of_long_form(titles, key) or find_stray(titles, table.lenient(columns))
        if stray and across not in key.sets[:-1]:
            others = [quoted(title) for k, title in enumerate(titles) if k != stray.position]
            labels = ", ".join(others if len(others) <= 4 else [*others[:3], "..."])
            raise ValueError(
                f"column {quoted(titles[stray.position])} {stray.how}, and so may be no label of {across};"
                f" say which are, under [sets]: {across} = [{labels}]"
            )
        return columns

    def _is_transposed(self, table: LabelledTable, names: Sequence[str]) -> bool:
        """Return whether a matrix has its first set across. If the labels fit both ways, the corner's title decides."""
        first, second = names
        [label_column] = table.label_columns
        row_labels, _ = table.words(label_column)
        row_labels = [label for label in row_labels if not statistic_named(label)] or row_labels
        titles = [table.titles[column] for column in table.columns if not statistic_named(table.titles[column])]
        corner_says_so = folded(table.titles[label_column]) == folded(second) != folded(first)
        fits_as_declared = self._fits(first, row_labels) and self._fits(second, titles, among_others=True)
        is_likely = corner_says_so or second in self.sets
        fits_transposed = self._fits(second, row_labels) and self._fits(first, titles, among_others=is_likely)
        if fits_as_declared and fits_transposed:
            return corner_says_so and self._fits(first, titles)
        return fits_transposed

    def _fits(self, name: str, labels: list[str], among_others: bool = False) -> bool:
        """Return whether these could be all the labels of the set, but for totals. Any could, if it has none yet."""
        over = self.sets.get(name)
        if not over:
            return True
        found = set(map(over.find, labels))
        wanted = sum(not statistic_named(label) for label in over) if over.numbers is None else len(over)
        return len(found - {ABSENT}) == wanted and (among_others or ABSENT not in found)

    def _rows(self, table: LabelledTable, names: Sequence[str]) -> tuple[tuple[Set, ...], Places]:
        """Return the sets, and the row of each of their entries. None may be missing."""
        sets, flat = self._cells(table, names)
        _check_complete(sets, flat, "row")
        return sets, np.argsort(flat)

    def _cells(self, table: LabelledTable, names: Sequence[str]) -> tuple[tuple[Set, ...], Places]:
        """Return the sets, and the entry that each row's labels name. None may be repeated."""
        columns = [_label_column(table, column) for column in table.label_columns]
        for name in names:
            if name not in self.sets:  # a new set takes the labels of all its columns
                own = [column for other, column in zip(names, columns) if other == name]
                labels = [label for column in own for label in column.labels]
                places = [place for column in own for place in column.places]
                self._positions(name, labels, places)
        sets = tuple(self.sets[name] for name in names)
        limits.check(entries(sets), limits.MOST_MEMBERS, "its sets have {} entries")
        positions = [self._positions(name, each.labels, each.places)[each.codes] for name, each in zip(names, columns)]
        flat = flattened(positions, sets)
        _check_unique(sets, flat, table.row_numbers, "row")
        return sets, flat

    def _positions(self, name: str, labels: list[str], places: list[str]) -> Places:
        """Return the positions of labels in a set. A set that has no labels yet is made of these."""
        if "" in labels:
            raise ValueError(f"{places[labels.index('')]} has no label of {name}")
        if name not in self.sets:
            self.sets[name] = _new_set(name, labels)
        positions = [self.sets[name].find(label) for label in labels]
        if ABSENT in positions:
            k = positions.index(ABSENT)
            raise ValueError(f"{places[k]}: {self.sets[name].lacks(labels[k])}")
        return np.array(positions, int)

    def _claim(self, name: str, path: Path) -> None:
        if name in self.origins:
            raise ValueError(f"it defines {shortened(name)}, and so does {self.origins[name]}; rename or delete one")
        self.origins[name] = path

    def _define(self, name: str, path: Path, sets: tuple[Set, ...], values: np.ndarray, in_float32: bool) -> None:
        self._claim(name, path)
        total = sum(each.value.size for each in self.parameters) + values.size
        limits.check(total, MOST_NUMBERS, "the tables would have {} numbers")
        self.parameters.append(Declared(name, sets, np.ascontiguousarray(values).reshape(shape_of(sets))))
        if in_float32:
            self.in_float32.append(name)


def read_settings(given: Any, parameters: Parameters) -> tuple[Path, dict[str, float]]:
    """Return the file of a model's settings, and the values that it gives to parameters or to their entries."""
    path, reading = _source("settings", given)
    with _naming(path, "for settings"):
        return path, read_values(path, EntryNames(parameters), reading)


@contextmanager
def _naming(path: Path, where: str) -> Iterator[None]:
    """Make errors name the file. `where` says where the model can give its options."""
    try:
        yield
    except FileNotFoundError:
        raise ValueError(no_such_file(path)) from None
    except AmbiguousTable as error:
        entry = f'{{ file = "{path.name}", {error.option} = "..." }}'
        raise ValueError(f"{path}: {error.cause}; {_REMEDIES[error.option]}; {where}, write {entry}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _source(place: str, given: Any) -> tuple[Path, Reading]:
    """Return the file and the way to read it, from a file's name or from a table of that and its options."""
    options = dict(given) if isinstance(given, Mapping) else {"file": given}
    known_keys = ["file", "sheet", "encoding", "decimal"]
    try:
        for name in options:
            if name not in known_keys:
                raise ValueError(unknown("key", name, known_keys))
        if "file" not in options or not all(isinstance(value, str | os.PathLike) for value in options.values()):
            raise ValueError(f"it must be the name of a file in quotes, not {shortened(repr(given))}")
        if options.get("decimal") not in DECIMAL_MARKS:
            raise ValueError('decimal must be "point" or "comma"')
        encoding = encoding_named(options["encoding"]) if "encoding" in options else None
    except (ValueError, LookupError) as error:
        raise ValueError(f"{place}: {error}") from None
    decimal = DECIMAL_MARKS[options.get("decimal")]
    option_form = 'in the model, {{ file = "...", {} = "..." }}'
    return Path(options["file"]), Reading(encoding, decimal, options.get("sheet"), option_form=option_form)


def _label_columns(titles: list[str], names: Sequence[str], is_label: Callable[[str], bool]) -> list[int]:
    """Return a column for each set, or in a matrix for each but the last. Unless titles say which, they come first."""
    if len(titles) < len(names):
        raise ValueError(f"it has too few columns for {', '.join(names)}")

    def columns_titled(fits: Callable[[str, str], bool]) -> list[int]:
        found: list[int] = []
        for name in names:
            column = next((k for k, title in enumerate(titles) if k not in found and fits(title, name)), None)
            if column is None:
                break
            found.append(column)
        return found

    found = columns_titled(lambda title, name: folded(title) == folded(name))
    if len(found) < len(names) < len(titles) and len(names) > 1:
        loosely = columns_titled(lambda title, name: _is_called(title, name) and not is_label(title))
        if len(loosely) == len(names):
            return loosely
    needed = max(len(names) - 1, 1)
    return found if len(found) >= needed else list(range(needed))


def _is_called(title: str, name: str) -> bool:
    """Return whether a title is a set's name, in the singular or the plural. A letter or two may well be a label."""
    short, long = sorted([folded(title), folded(name)], key=len)
    return long in (short, f"{short}s", f"{short}es", f"{short[:-1]}ies") and len(short) > 2


def _refuse_missing_column(table: LabelledTable, columns: list[int], over: Set) -> None:
    """Raise ValueError for a label that has no column. Where one may be misspelt, the error names its cell."""
    found = np.unique([over.find(table.titles[column]) for column in columns]).astype(int)
    others = {table.titles[column]: column for column in table.columns if column not in columns}
    missing = over[np.bincount(found, minlength=len(over)).argmin()]
    title = next(iter(others)) if len(others) == 1 else nearest(missing, others)
    if title is not None:
        raise ValueError(f"row {table.header_number}, column {others[title] + 1}: {over.lacks(title)}")
    _check_complete([over], found, "column")


def _title_of_long_form(titles: list[str], key: Key) -> Stray | None:
    """Return a column across whose title belongs to the long form: that of a set, or the last of two for the value."""
    for position, title in enumerate(titles):
        is_value = position == len(titles) - 1 == 1 and folded(title) in (folded(key.name), "value")
        if is_value or any(_is_called(title, name) for name in key.sets):
            return Stray(position, "has a title that belongs to the long form")
    return None


def _note_zeros(name: str, sets: Sequence[Set], flat: Places, path: Path) -> None:
    """Warn of the entries that a long table leaves out."""
    count = entries(sets) - len(flat)
    if count:
        missing = np.flatnonzero(np.bincount(flat, minlength=entries(sets)) == 0)
        listed = a_few((shortened(entry_name(name, sets, int(entry)), 80) for entry in missing), count)
        log.warning(f"{path} has no row for {count:,} of {entries(sets):,} entries, which are taken as 0: {listed}")


def _note_subtotals(parameter: Declared, new_sets: Collection[str], path: Path) -> None:
    """Warn of a label that a table has given to a new set, if it seems to be a subtotal."""
    for axis, over in enumerate(parameter.sets):
        if over.name in new_sets and len(over) <= _MOST_LABELS_WITH_SUBTOTALS:
            stray = find_subtotal(list(over), np.moveaxis(parameter.value, axis, -1).reshape(-1, len(over)))
            if stray:
                label = f"{quoted(over[stray.position])} in {path} is taken as a label of {over.name}"
                log.warning(f"{label}, but its {parameter.name} {stray.how}; delete it if it is a subtotal")


def _doubt_of_order(sets: Sequence[Set], flat: Places, axis: int, path: Path) -> str:
    """Return why a long table leaves the order of a new set open, or nothing if it does not.

    The set has its labels as they first appear. That is their order if the table is sorted by them, or if each follows
    the one before it among rows whose other labels are the same.
    """
    positions = unflattened(flat, sets)[axis]
    if (np.diff(positions) >= 0).all():
        return ""
    others = flat - positions * entries(sets[axis + 1 :])
    by_others = np.argsort(others, kind="stable")
    positions = positions[by_others]
    follows = (np.diff(others[by_others]) == 0) & (np.diff(positions) == 1)
    over = sets[axis]
    unplaced = np.setdiff1d(np.arange(1, len(over)), positions[1:][follows])
    if not len(unplaced):
        return ""
    return f"{path} does not show that {quoted(over[unplaced[0]])} follows {quoted(over[unplaced[0] - 1])}"


def _spellings_meant(words: Set, spelt: Sequence[Collection[str]]) -> dict[str, str]:
    """Return the spelling that each word stands for. `spelt` has collections of labels that are known to differ."""
    groups: dict[str, list[str]] = {}
    for word in words:
        groups.setdefault(re.sub(r"[\s_]+", "", canonical(word).casefold()), []).append(word)
    meant = {word: word for word in words}
    for group in groups.values():
        known = [[word for word in group if canonical(word) in labels] for labels in spelt if len(group) > 1]
        if all(len(own) <= 1 for own in known):
            meant |= dict.fromkeys(group, next(chain(*known, group)))
    return meant


def _label_column(table: LabelledTable, column: int) -> _LabelColumn:
    labels, codes = table.words(column)
    _, first_rows = np.unique(codes, return_index=True)
    places = [f"row {number}, column {column + 1}" for number in table.row_numbers[first_rows]]
    return _LabelColumn(labels, places, codes)


def _new_set(name: str, labels: list[str]) -> Set:
    """Return the set of these labels, and warn of any two that may be meant as one."""
    distinct = {canonical(label): label for label in labels}
    over = Set(name, list(distinct.values()))
    first_spellings: dict[str, str] = {}
    for label in over:
        if any(character.isdigit() for character in label):
            continue
        first = first_spellings.setdefault(folded(label), label)
        if first != label:
            log.warning(f"{quoted(first)} and {quoted(label)} are taken as two labels of {name}")
    return over


def _labels_at(sets: Sequence[Set], entry: int) -> str:
    return ", ".join(map(quoted, entry_labels(sets, entry)))


def _check_unique(sets: Sequence[Set], flat: Places, numbers: Places, line: str) -> None:
    """Raise ValueError if two lines name one entry. A line is a "row" or a "column"."""
    order = np.argsort(flat, kind="stable")
    repeats = np.flatnonzero(np.diff(flat[order]) == 0)
    if len(repeats):
        first = order[repeats[0]]
        second = order[repeats[0] + 1]
        labels = _labels_at(sets, flat[first])
        raise ValueError(f"{labels} is repeated, in {line}s {numbers[first]} and {numbers[second]}")


def _check_complete(sets: Sequence[Set], flat: Places, line: str) -> None:
    """Raise ValueError if some entry has no line."""
    missing = entries(sets) - len(flat)
    if missing <= 0:
        return
    first = int(np.bincount(flat, minlength=entries(sets)).argmin())
    message = f"it has no {line} for {_labels_at(sets, first)} of {', '.join(over.name for over in sets)}"
    if missing > 1:
        message += f", and {missing - 1:,} more are missing"
    raise ValueError(message)
