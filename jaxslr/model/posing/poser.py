"""From a model's statement to its Problem, at any values of the parameters."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from jaxslr.fields import MATRICES, REGION
from jaxslr.io.spelling import canonical, shortened, unknown
from jaxslr.lazy_jax import is_traced
from jaxslr.model.coefficients import Places
from jaxslr.model.declarations.parameters import Parameters, Values
from jaxslr.model.declarations.symbols import Expression, Symbols
from jaxslr.model.posing import constraints
from jaxslr.model.posing.constraints import EQUALITY, INEQUALITY
from jaxslr.model.posing.draft import Arrays, Draft, Signs, Statement, reading
from jaxslr.model.posing.reader import Reader
from jaxslr.model.sets import Labels, Members, Set
from jaxslr.model.syntax.parser import parse
from jaxslr.options import Deadline
from jaxslr.problem import Problem
from jaxslr.sparse import Sparse, entries

_RULE = "a max or an abs works only where less of it is better, and a min where more is"


class ForEach(NamedTuple):
    """The index of `for_each`, which makes an instance for each member of its set."""

    name: str
    set: Set

    @classmethod
    def parse(cls, text: str, symbols: Symbols) -> "ForEach":
        """Read "INDEX in SET". Raises ValueError with the cause."""
        with reading("for_each", text):
            words = canonical(text).split()
            if len(words) != 3 or words[1] != "in" or not words[0].isidentifier():
                raise ValueError('it must read "INDEX in SET"')
            index, _, over = words
            if over not in symbols.sets:
                raise ValueError(unknown("set", over, symbols.sets))
            if index in symbols:
                raise ValueError(f"{shortened(index)} is taken; give the index another name")
            if not len(symbols.sets[over]):
                raise ValueError("its set is empty")
        return cls(index, symbols.sets[over])


class Posed(NamedTuple):
    """A Problem, and how it came from its model."""

    problem: Problem
    signs: Signs  # of the denominators in constraints
    arrays: Arrays
    draft: Draft
    values: Mapping[str, Values]
    outer: Members  # the index of `for_each`


class Poser:
    """Poses a model's Problems. It reads the model once at its defaults, for the shape that no parameter changes."""

    def __init__(self, statement: Statement, symbols: Symbols, parameters: Parameters, for_each: str | None) -> None:
        self.statement = statement
        self.symbols = symbols
        self.parameters = parameters
        self.each = None if for_each is None else ForEach.parse(for_each, symbols)
        # An index such as o + 1 that leaves its set does so at one of the ends.
        self.ends = np.array([0, len(self.each.set) - 1] if self.each else [0])
        self._factor_signs: list[int] = []
        defaults, _ = parameters.values({})
        reader = self._reader(defaults, self.ends)
        self.at_defaults = Draft.read(reader, statement)
        self._shape_parameters = reader.shape_parameters

    def pose(
        self, given: Mapping[str, Any], deadline: Deadline, in_float32: Sequence[str], members: Places | None = None
    ) -> Posed:
        """Return the Problem at these values of the parameters.

        `members` has each instance's member of `for_each`. Without it, all of them come before the other axes.
        """
        # This imports the solver, which reading a model does not need.
        from jaxslr.model.posing.signs import denominator_signs, may_be_zero

        for text, value in given.items():
            if self.fixes_shape(text) and not self.parameters.is_default(text, value):
                self.check_free(text)
        with _numpy_rules(is_traced(list(given.values()))):
            values, batch = self.parameters.values(given)
            if self.each:
                if members is None:
                    members = np.arange(len(self.each.set)).reshape(-1, *[1] * len(batch))
                batch = np.broadcast_shapes(batch, members.shape)
            reader = self._reader(values, members)
            draft = Draft.read(reader, self.statement)
            arrays = draft.arrays()
            if arrays.denominators and arrays.traits["integrality"].any():
                wanted = may_be_zero(arrays)
                if wanted.any():
                    draft = draft.with_margin_rows(wanted)
                    arrays = draft.arrays()
            float32_defaults = [name for name in self.parameters.in_float32 if name not in given]
            rounded = self._fields_reached_by([*in_float32, *float32_defaults])
            signs = denominator_signs(arrays, rounded, deadline)
            problem = arrays.problem(signs, batch)._known_to_float32(rounded)
        return Posed(problem, signs, arrays, draft, values, reader.outer)

    def check(self) -> None:
        """Raise ValueError for whatever would be wrong at any values of the parameters."""
        self.at_defaults.size.check(self.at_defaults.nonzeros)
        if not self.symbols.columns:
            raise ValueError("its variables run over empty sets")
        for expression in self.symbols.expressions.values():  # one that nothing uses has not been read
            self._check_names(expression)
        if _wrong_way_term(self.at_defaults):
            message = _wrong_way_term(self._with_unknown(self.parameters.defaults))
            if message:
                raise ValueError(message)

    def fixes_shape(self, text: str) -> bool:
        """Return whether a condition or an index reads this parameter, or that of this entry."""
        return canonical(self.parameters.reference(text).name) in self._shape_parameters

    def check_free(self, text: str) -> None:
        """Raise ValueError unless instances may differ in this parameter, or in this entry."""
        if self.fixes_shape(text):
            name = self.parameters.reference(text).name
            raise ValueError(
                f"{shortened(name)} is read by a condition or an index, and so fixes the model's shape;"
                " it can be set to one value for a whole run, but cannot vary within one"
            )

    def shares_matrices(self, varying: Iterable[str]) -> bool:
        """Return whether all instances are sure to have the same A_ub and A_eq, if only these parameters vary."""
        draft = self._with_unknown(self.parameters.reference(text).name for text in varying)
        with np.errstate(all="ignore"):
            fields = draft.arrays().fields
        is_known = all(fields[name].ndim == 2 and not np.isnan(entries(fields[name])).any() for name in MATRICES)
        return is_known and not draft.signed  # the sign of a denominator may turn its row

    def bounds(self, settings: Mapping[str, float], varying: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper bounds of a run, with NaN for those in which its instances may differ."""
        values, _ = self.parameters.values({**settings, **dict.fromkeys(varying, np.nan)})
        with np.errstate(all="ignore"):
            fields = Draft.read(self._reader(values, self.ends), self.statement).arrays().fields
        lower, upper = (np.atleast_2d(fields[name]) for name in ("lb", "ub"))
        if self.each and (fields["lb"].ndim > 1 or fields["ub"].ndim > 1):
            return np.nan * lower[0], np.nan * upper[0]
        return lower[0], upper[0]

    def outer(self, members: Places | None) -> Members:
        """Return the index of `for_each`, at each instance's member."""
        if not self.each or members is None:
            return Members(1, {})
        return Members(1, {self.each.name: Labels(self.each.set, members[..., None])})

    def _reader(self, values: Mapping[str, Values], members: Places | None) -> Reader:
        return Reader(self.symbols, values, self.outer(members), self._factor_signs)

    def _check_names(self, expression: Expression) -> None:
        indices = expression.key.indices
        undeclared = {"inf", *indices}
        if self.each:
            undeclared.add(self.each.name)
        with reading(f"expression {shortened(expression.key.name)}", expression.text):
            for name in sorted(parse(expression.text).names - undeclared):
                if name not in self.symbols:
                    raise ValueError(self.symbols.unknown(name, indices))

    def _with_unknown(self, names: Iterable[str]) -> Draft:
        """Return the draft with NaN wherever these parameters reach."""
        unknowns = {name: np.nan for name in names if canonical(name) not in self._shape_parameters}
        values, _ = self.parameters.values(unknowns)
        return Draft.read(self._reader(values, self.ends), self.statement)

    def _fields_reached_by(self, names: Sequence[str]) -> frozenset[str]:
        """Return the fields of the region that depend on these parameters, and so are known no better than they."""
        if not names:
            return frozenset()
        fields = self._with_unknown(names).arrays().fields
        return frozenset(name for name in REGION if np.isnan(entries(fields[name])).any())


@contextmanager
def _numpy_rules(traced: bool) -> Iterator[None]:
    """Let bad values pass without warnings, and make JAX broadcast as NumPy does, whatever the caller has set."""
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        if traced:
            jax = import_module("jax")
            stack.enter_context(jax.numpy_rank_promotion("allow"))
            stack.enter_context(jax.numpy_dtype_promotion("standard"))
        yield


def _wrong_way_term(draft: Draft) -> str | None:
    """Return a message about the first max, min or abs that every instance gains by making other than it is.

    Such a term can never work. A coefficient that is NaN could have either sign, and so proves nothing.
    """
    if not draft.hidden:
        return None
    with np.errstate(all="ignore"):
        arrays = draft.arrays()
    fields = arrays.fields
    epigraphs = draft.hidden.epigraphs()
    hidden = slice(draft.hidden.first, None)

    def always(mask: np.ndarray, rank: int) -> Any:
        return mask.all(tuple(range(mask.ndim - rank)))

    in_no_ratio = always((fields["num"] == 0) & (fields["den"] == 0), 2).all(0)[hidden]
    cost = fields["c"][..., hidden] * epigraphs.signs * (-1 if draft.sense == "max" else 1)
    gains = always(cost < 0, 1) & in_no_ratio
    if gains.any():
        term = epigraphs.texts[gains.argmax()]
        return f"{draft.sense}imize: the objective gains by {term} being other than it is; {_RULE}"

    A_eq = Sparse.of(fields["A_eq"])
    has_one_variable = A_eq.row_sums(1 * always(A_eq.values != 0, 1)) == 1
    suspects = {
        INEQUALITY: (epigraphs.against(fields["A_ub"]), True),
        EQUALITY: (epigraphs.within(A_eq), has_one_variable),
    }
    for kind, (terms, is_plain) in suspects.items():
        counts = (arrays.sign_of[kind] < 0) & is_plain  # the row is linear
        places = np.flatnonzero(always(terms.values != 0, 1) & counts[terms.pattern.rows])
        if len(places):
            row = terms.pattern.rows[places[0]]
            k = terms.pattern.columns[places[0]]
            text = constraints.text_of(draft.of_kind(kind), row)
            return f'in "{text}", {epigraphs.texts[k]} is limited from the wrong side; {_RULE}. Use a binary variable'
    return None
