"""From a model's statement to its Problem, at any values of the parameters."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from jaxslr.fields import REGION
from jaxslr.io.spelling import canonical, shortened, unknown
from jaxslr.lazy_jax import is_traced
from jaxslr.model import limits
from jaxslr.model.coefficients import (
    Places,
)
from jaxslr.model.declarations.parameters import Parameters, Values
from jaxslr.model.declarations.symbols import Symbols
from jaxslr.model.posing import constraints
from jaxslr.model.posing.constraints import EQUALITY, INEQUALITY
from jaxslr.model.posing.draft import Arrays, Draft, Signs, reading
from jaxslr.model.posing.reader import Reader
from jaxslr.model.sets import Labels, Members, Set
from jaxslr.model.syntax.parser import parse
from jaxslr.options import Deadline
from jaxslr.problem import Problem


class ForEach(NamedTuple):
    name: str
    set: Set

    @classmethod
    def parse(cls, text: str, symbols: Symbols) -> "ForEach":
        with reading("for_each", text):
            words = canonical(text).split()
            if len(words) != 3 or words[1] != "in" or not words[0].isidentifier():
                raise ValueError('it must read "INDEX in SET"')
            if words[2] not in symbols.sets:
                raise ValueError(unknown("set", words[2], symbols.sets))
            if words[0] in symbols:
                raise ValueError(f"{shortened(words[0])} is taken; give the index another name")
            if not len(symbols.sets[words[2]]):
                raise ValueError("its set is empty")
        return cls(words[0], symbols.sets[words[2]])


class Posed(NamedTuple):
    """A Problem, and how it came from its model."""

    problem: Problem
    signs: Signs  # of the denominators in constraints
    arrays: Arrays
    draft: Draft
    values: Mapping[str, Values]
    outer: Members  # the index of `for_each`


class Poser:
    """Reads the model once at its defaults, which gives the shape and the wording that no parameter changes."""

    def __init__(
        self,
        statement: tuple[str, str, Sequence[str] | Mapping[str, str]],
        symbols: Symbols,
        parameters: Parameters,
        for_each: str | None,
    ) -> None:
        """`statement` has the sense, the objective and the constraints."""
        self._statement = statement
        self.symbols = symbols
        self.parameters = parameters
        self.objective = statement[1]
        self.each = None if for_each is None else ForEach.parse(for_each, symbols)
        # An index such as o + 1 that leaves its set does so at one of the ends.
        self.ends = np.array([0, len(self.each.set) - 1] if self.each else [0])
        self._factor_signs: list[int] = []
        reader = self._reader(parameters.values({})[0], self.ends)
        self.at_defaults = Draft.read(reader, *statement)
        self._shaping = reader.shaping

    def check(self) -> None:
        """Raise ValueError for whatever would be wrong at any values of the parameters."""
        limits.check(self.at_defaults.coefficients, limits.MOST_COEFFICIENTS, "its arrays would have {} coefficients")
        if not self.symbols.columns:
            raise ValueError("its variables run over empty sets")
        for key, _, text in self.symbols.expressions.values():  # one that nothing uses has not been read
            with reading(f"expression {shortened(key.name)}", text):
                for name in sorted(parse(text).names - {"inf", *key.indices, self.each and self.each.name}):
                    if name not in self.symbols:
                        raise ValueError(self.symbols.unknown(name, key.indices))
        if futile_term(self.at_defaults) and (
            complaint := futile_term(self._with_unknown([*self.parameters.defaults]))
        ):
            raise ValueError(complaint)

    def check_free(self, text: str) -> None:
        """Raise ValueError unless a run may give this parameter, or this entry, other values."""
        if canonical(name := self.parameters.entry(text)[0]) in self._shaping:
            raise ValueError(
                f"{shortened(name)} is read by a condition or an index, and so fixes the model's shape;"
                " it can only be changed in the model or its tables"
            )

    def pose(
        self, given: Mapping[str, Any], deadline: Deadline, in_float32: Sequence[str], members: Places | None = None
    ) -> Posed:
        """The Problem at these values.

        `members` has each instance's member of `for_each`. Without it, all of them come before the other axes.
        """
        from jaxslr.model.posing.signs import denominator_signs

        for text in given:
            self.check_free(text)
        with _arithmetic(is_traced([*given.values()])):
            values, shape = self.parameters.values(given)
            if self.each:
                members = np.arange(len(self.each.set)).reshape(-1, *[1] * len(shape)) if members is None else members
                shape = np.broadcast_shapes(shape, members.shape)
            draft = Draft.read(reader := self._reader(values, members), *self._statement)
            arrays = draft.arrays()
            rounded = self._rounded([*in_float32, *(name for name in self.parameters.in_float32 if name not in given)])
            signs = denominator_signs(arrays, rounded, deadline)
            problem = arrays.problem(signs, shape)._known_to_float32(rounded)
        return Posed(problem, signs, arrays, draft, values, reader.outer)

    def outer(self, members: Places | None) -> Members:
        """The index of `for_each`, at each instance's member."""
        if not self.each or members is None:
            return Members(1, {})
        return Members(1, {self.each.name: Labels(self.each.set, members[..., None])})

    def _reader(self, values: Mapping[str, Values], members: Places | None) -> Reader:
        return Reader(self.symbols, values, self.outer(members), self._factor_signs)

    def _with_unknown(self, names: Sequence[str]) -> Draft:
        """The draft with NaN wherever these parameters reach."""
        given = {name: np.nan for name in names if canonical(name) not in self._shaping}
        return Draft.read(self._reader(self.parameters.values(given)[0], self.ends), *self._statement)

    def _rounded(self, in_float32: Sequence[str]) -> frozenset[str]:
        """The fields that these parameters reach, and which are therefore known no better than they are."""
        if not in_float32:
            return frozenset()
        reached = self._with_unknown(in_float32).arrays().fields
        return frozenset(name for name in REGION if np.isnan(reached[name]).any())


@contextmanager
def _arithmetic(traced: bool) -> Iterator[None]:
    """Bad values become their instance's status, and JAX broadcasts as NumPy does, whatever the caller has set."""
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        if traced:
            stack.enter_context(import_module("jax").numpy_rank_promotion("allow"))
            stack.enter_context(import_module("jax").numpy_dtype_promotion("standard"))
        yield


_RULE = "a max or an abs works only where less of it is better, and a min where more is"


def futile_term(draft: Draft) -> str | None:
    """A complaint about the first such term, if all instances have it. A NaN could have either sign."""
    if not draft.hidden:
        return None
    with np.errstate(all="ignore"):
        arrays = draft.arrays()
    fields = arrays.fields
    epigraphs = draft.hidden.epigraphs()
    first = draft.hidden.first

    def always(mask: np.ndarray, rank: int) -> Any:
        return mask.all(tuple(range(mask.ndim - rank)))

    in_ratios = ~always((fields["num"] == 0) & (fields["den"] == 0), 2).all(0)[first:]
    gains = fields["c"][..., first:] * epigraphs.signs * (-1 if draft.sense == "max" else 1) < 0
    for k in np.flatnonzero(always(gains, 1) & ~in_ratios)[:1]:
        return f"{draft.sense}imize: the objective gains by {epigraphs.texts[k]} being other than it is; {_RULE}"
    in_equality = always(fields["A_eq"] != 0, 2)
    alone = in_equality[:, first:] & (in_equality.sum(1) == 1)[:, None]
    for kind, wrong in ((INEQUALITY, always(epigraphs.against(fields["A_ub"]), 2)), (EQUALITY, alone)):
        for row, k in np.argwhere(wrong & (arrays.sign_of[kind] < 0)[:, None])[:1]:
            text = constraints.text_of(draft.of_kind(kind), row)
            return f'in "{text}", {epigraphs.texts[k]} is limited from the wrong side; {_RULE}. Use a binary variable'
    return None
