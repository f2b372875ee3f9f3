"""The problem that users pose."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any, Literal

import numpy as np
from jaxtyping import Int, Real

from jaxslr import fields, sparse
from jaxslr.lazy_jax import Array, is_traced, with_jax

Field = Array | np.ndarray


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """A sum of linear ratios over a polyhedron, or a batch of them.

        min or max   sum_i weights[i] * (num[i].x + num0[i]) / (den[i].x + den0[i])  +  c.x + c0
        subject to   A_ub x <= b_ub,   A_eq x = b_eq,   lb <= x <= ub,   x[j] whole where integrality[j] is 1

    With `reduce` "max" or "min", the largest or the least weighted ratio stands in place of their sum.
    Any field may have leading batch axes, which broadcast as in NumPy; a field without them is shared.
    Scalars stretch to their field's length, and None is no bound. Matrices may be SciPy's sparse ones, and a large
    A_ub or A_eq then stays sparse.
    Shapes that do not fit raise ValueError. Bad values never raise: they become that instance's status.
    A Problem is immutable and a JAX pytree.
    """

    num: Real[Field, "*#batch ratios variables"]
    num0: Real[Field, "*#batch ratios"]
    den: Real[Field, "*#batch ratios variables"]
    den0: Real[Field, "*#batch ratios"]
    weights: Real[Field, "*#batch ratios"]
    c: Real[Field, "*#batch variables"]
    c0: Real[Field, "*#batch"]
    A_ub: Real[Field, "*#batch inequalities variables"]
    b_ub: Real[Field, "*#batch inequalities"]
    A_eq: Real[Field, "*#batch equalities variables"]
    b_eq: Real[Field, "*#batch equalities"]
    lb: Real[Field, "*#batch variables"]
    ub: Real[Field, "*#batch variables"]
    sense: Literal["min", "max"]
    integrality: Int[np.ndarray, " variables"] | int = 0  # a plain 0 if no variable is an integer
    reduce: Literal["sum", "max", "min"] = "sum"
    _epigraphs = None  # a model's record of the variables that stand for its max, min and abs terms

    def __init__(
        self,
        num: Any,
        num0: Any,
        den: Any,
        den0: Any,
        *,
        weights: Any = 1,
        c: Any = 0,
        c0: Any = 0,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        lb: Any = 0,
        ub: Any = np.inf,
        sense: Literal["min", "max"] = "min",
        integrality: Any = 0,
        reduce: Literal["sum", "max", "min"] = "sum",
    ) -> None:
        vars(self).update(sense=fields.one_of("sense", sense), reduce=fields.one_of("reduce", reduce))
        given = (num, num0, den, den0, weights, c, c0, A_ub, b_ub, A_eq, b_eq, lb, ub)
        vars(self).update(fields.checked(named := dict(zip(fields.CORE_AXES, given))))
        self._set_integers(fields.integer_variables(integrality, variables := self.num.shape[-1]), variables)
        if warning := fields.column_of_limits(named, vars(self)):
            warnings.warn(warning, stacklevel=2)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of all fields, broadcast together."""
        return fields.batch_shape(vars(self))

    def objective(self, x: Any) -> Real[Field, "*batch"]:
        """The objective at `x`, whose leading axes broadcast with the batch. It is traceable."""
        ratios, x, weights, c, c0 = _arrays(self.ratios(x), x, self.weights, self.c, self.c0)
        with np.errstate(all="ignore"):
            return getattr(weights * ratios, self.reduce)(-1) + (c * x).sum(-1) + c0

    def ratios(self, x: Any) -> Real[Field, "*batch ratios"]:
        """Each ratio at `x`, before its weight. It broadcasts and is traceable, as `objective` is."""
        x, num, num0, den, den0 = _arrays(x, self.num, self.num0, self.den, self.den0)
        if x.shape[-1:] != num.shape[-1:]:
            raise ValueError(f"x has shape {x.shape}, but num has shape {num.shape}")
        with np.errstate(all="ignore"):
            return ((num * x[..., None, :]).sum(-1) + num0) / ((den * x[..., None, :]).sum(-1) + den0)

    def _set_integers(self, integers: tuple[int, ...], variables: int) -> None:
        if integers:
            codes = fields.Traits(integers=integers).whole(variables).astype(int)
            vars(self)["integrality"] = np.broadcast_to(codes, variables)  # read-only

    @property
    def _traits(self) -> fields.Traits:
        integers = tuple(np.flatnonzero(self.integrality).tolist())
        reduce = self.reduce if self.num.shape[-2] > 1 else "sum"
        return fields.Traits(self.sense == "max", integers, reduce, self._epigraphs, self._rounded)

    @property
    def _static(self) -> Any:
        """What a pytree holds beside its leaves."""
        integers = tuple(np.flatnonzero(self.integrality).tolist())
        plain = not integers and self.reduce == "sum" and not self._epigraphs
        return self.sense if plain else (self.sense, self.reduce, integers, np.size(self.integrality), self._epigraphs)

    @property
    def _rounded(self) -> frozenset[str]:
        """The region's fields that are known only to float32's precision."""
        by_type = (name for name in fields.REGION if fields.is_float32(getattr(self, name)))
        return vars(self).get("_from_float32", frozenset()).union(by_type)

    def _known_to_float32(self, names: frozenset[str]) -> "Problem":
        """The same problem, with a record that these fields were worked out from float32, whatever their type."""
        problem = self.tree_unflatten(self._static, (getattr(self, name) for name in fields.CORE_AXES))
        vars(problem).update({"_from_float32": names} if names else {})
        return problem

    def _at(self, index: Int[np.ndarray, " chosen"], **changes: np.ndarray) -> "Problem":
        """These instances of the flattened batch, which may repeat, with some fields replaced."""
        instances = fields.select(vars(self), index)._replace(**changes)
        return self.tree_unflatten(self._static, instances)._known_to_float32(self._rounded)

    def _standing_for(self, epigraphs: Any) -> "Problem":
        """This problem, which has just been made, with that record."""
        vars(self).update({"_epigraphs": epigraphs} if epigraphs else {})
        return self

    def __repr__(self) -> str:
        try:
            p, n = self.num.shape[-2:]
            rows = self.b_ub.shape[-1] + self.b_eq.shape[-1]
            integers = f" integers={np.sum(self.integrality)}," * bool(np.any(self.integrality))
            sizes = f"ratios={p}, variables={n},{integers} rows={rows}"
            goal = self.sense + f" of the {self.reduce}" * (self.reduce != "sum")
            return f"Problem({goal}, {sizes}, batch_shape={self.batch_shape})"
        except (AttributeError, IndexError, ValueError):  # JAX fills pytrees with placeholders
            return f"Problem({vars(self)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        from jax.tree_util import GetAttrKey

        children = {name: getattr(self, name) for name in fields.CORE_AXES}
        children |= {name: _Static(children[name]) for name in fields.MATRICES if sparse.is_scipy(children[name])}
        return [(GetAttrKey(name), child) for name, child in children.items()], self._static

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Iterable[Any]) -> "Problem":
        sense, reduce, integers, variables, epigraphs = (
            (static, "sum", (), 0, None) if isinstance(static, str) else static
        )
        problem = object.__new__(cls)
        problem._set_integers(integers, variables)
        leaves = (leaf.matrix if isinstance(leaf, _Static) else leaf for leaf in leaves)
        vars(problem).update(zip(fields.CORE_AXES, leaves), sense=sense, reduce=reduce)
        return problem._standing_for(epigraphs)


class _Static:
    """One of SciPy's matrices, as a part of a pytree that has no leaves. So JAX never rounds it, or maps over it."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and (self.matrix is other.matrix or self._content == other._content)

    def __hash__(self) -> int:
        return hash((self.matrix.shape, self.matrix.nnz))

    @property
    def _content(self) -> tuple[Any, ...]:
        matrix = self.matrix
        return matrix.shape, matrix.indptr.tobytes(), matrix.indices.tobytes(), matrix.data.tobytes()


def _arrays(*parts: Any) -> Iterable[Any]:
    """All in float64, or all JAX's if any is traced."""
    return map(import_module("jax.numpy").asarray if is_traced(parts) else partial(np.asarray, dtype=float), parts)


with_jax(lambda jax: jax.tree_util.register_pytree_with_keys_class(Problem))
with_jax(lambda jax: jax.tree_util.register_static(_Static))
