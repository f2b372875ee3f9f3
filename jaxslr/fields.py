"""The numeric fields of a problem and the rules for their shapes."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import batches, sparse
from jaxslr.epigraphs import Epigraphs
from jaxslr.sizes import MOST_NUMBERS, Size
from jaxslr.sparse import Sparse

# Each field's axes after the batch axes.
CORE_AXES = {
    "num": ("ratios", "variables"),
    "num0": ("ratios",),
    "den": ("ratios", "variables"),
    "den0": ("ratios",),
    "weights": ("ratios",),
    "c": ("variables",),
    "c0": (),
    "A_ub": ("inequalities", "variables"),
    "b_ub": ("inequalities",),
    "A_eq": ("equalities", "variables"),
    "b_eq": ("equalities",),
    "lb": ("variables",),
    "ub": ("variables",),
}
RATIOS = ("num", "num0", "den", "den0", "weights")
REGION = ("A_ub", "b_ub", "A_eq", "b_eq", "lb", "ub")
MATRICES = ("A_ub", "A_eq")  # the fields that may be sparse
_WORDS = {"sense": ("min", "max"), "reduce": ("sum", "max", "min")}
_FLOAT64 = np.dtype(np.float64)
_SMALL = 1024  # entries of an array whose tests cost only overhead
_NO_BOUND = {"lb": -np.inf, "ub": np.inf}


class Instances(NamedTuple):
    """These are some instances in the user's terms, in float64, with one leading axis on every field.

    On a large region, both matrices are Sparse.
    """

    num: Float[np.ndarray, "batch ratios variables"]
    num0: Float[np.ndarray, "batch ratios"]
    den: Float[np.ndarray, "batch ratios variables"]
    den0: Float[np.ndarray, "batch ratios"]
    weights: Float[np.ndarray, "batch ratios"]
    c: Float[np.ndarray, "batch variables"]
    c0: Float[np.ndarray, " batch"]
    A_ub: Float[np.ndarray, "batch inequalities variables"]
    b_ub: Float[np.ndarray, "batch inequalities"]
    A_eq: Float[np.ndarray, "batch equalities variables"]
    b_eq: Float[np.ndarray, "batch equalities"]
    lb: Float[np.ndarray, "batch variables"]
    ub: Float[np.ndarray, "batch variables"]

    @property
    def size(self) -> Size:
        """The dimensions of one instance."""
        return size_of(self._asdict())

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.A_ub, Sparse)


class Traits(NamedTuple):
    """Traits are all that a problem says beside its numbers. A batch shares them."""

    maximize: bool = False
    integers: tuple[int, ...] = ()  # the variables that must be whole numbers
    reduce: str = "sum"  # or "max" or "min", if there are several ratios
    epigraphs: Epigraphs | None = None  # the variables that stand for a model's max, min and abs terms
    rounded: frozenset[str] = frozenset()  # the region's fields that are known only to float32's precision
    needs_only_lps: bool = False  # each ratio stands alone, over one shared matrix

    @property
    def sign(self) -> float:
        """The factor that turns the user's objective into one that is minimised."""
        return -1.0 if self.maximize else 1.0

    @property
    def is_worst_ratio(self) -> bool:
        """Whether the objective is the largest ratio minimised, or the least maximised."""
        return self.reduce == ("min" if self.maximize else "max")

    @property
    def is_best_ratio(self) -> bool:
        """Whether the objective is the least ratio minimised, or the largest maximised."""
        return self.reduce != "sum" and not self.is_worst_ratio

    def whole(self, variables: int) -> Bool[np.ndarray, " variables"]:
        """Return which variables are integers."""
        mask = np.zeros(variables, bool)
        mask[list(self.integers)] = True
        return mask


def one_of(name: str, value: Any) -> Any:
    """Return the value of `sense` or of `reduce`. Raises ValueError if it is none of their words."""
    words = _WORDS[name]
    if not isinstance(value, str) or value not in words:
        raise ValueError(f"{name} must be {', '.join(map(repr, words[:-1]))} or {words[-1]!r}, not {value!r:.80}")
    return str(value)


def integer_variables(integrality: Any, variables: int) -> tuple[int, ...]:
    """Return the places of the 1s in one code for all variables, or a code for each. Raises ValueError."""
    wanted = f"integrality must be 0 or 1, or {variables} such codes, one for each variable"
    try:
        codes = np.asarray(0 if integrality is None else integrality)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}; it cannot be ragged, or traced by JAX") from None
    if codes.shape not in ((), (1,), (variables,)):
        raise ValueError(f"{wanted}, but it has shape {codes.shape}; a batch shares it")
    strays = [code for code in codes.ravel().tolist() if code not in (0, 1)]
    if strays:
        raise ValueError(f"{wanted}, but it holds {strays[0]!r:.40}; 1 stands for a whole number")
    if not codes.any():
        return ()
    places = np.flatnonzero(np.broadcast_to(codes, variables))
    return tuple(places.tolist())


def with_integers_fixed(instances: Instances, traits: Traits, x: Float[np.ndarray, "batch variables"]) -> Instances:
    """Return the instances with each integer fixed at its value in x."""
    if not traits.integers:
        return instances
    whole = traits.whole(x.shape[1])
    return instances._replace(lb=np.where(whole, x, instances.lb), ub=np.where(whole, x, instances.ub))


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return every field as an array with its full core axes. Raises ValueError on shapes that do not fit."""
    for matrix, side in (("A_ub", "b_ub"), ("A_eq", "b_eq")):
        if (given[matrix] is None) != (given[side] is None):
            raise ValueError(f"{matrix} and {side} must be given together")
    absent = {name: () for name in ("A_ub", "b_ub", "A_eq", "b_eq") if given[name] is None}
    arrays = {name: _real_array(name, absent.get(name, given[name])) for name in CORE_AXES}
    if arrays["num"].ndim < 2 or 0 in arrays["num"].shape[-2:]:
        raise ValueError(
            f"num has shape {arrays['num'].shape}, but needs (..., ratios, variables), at least one of each"
        )
    for name in ("A_ub", "A_eq"):
        if arrays[name].shape == (0,):
            arrays[name] = arrays[name].reshape(0, arrays["num"].shape[-1])
    sizes: dict[str, tuple[int, str]] = {}
    arrays = {name: _fitted(name, array, sizes) for name, array in arrays.items()}
    batch_shape(arrays)
    fits = size_of(arrays).fits_dense_kernels
    return arrays | {name: _as_stored(arrays[name], fits) for name in MATRICES}


def _as_stored(matrix: Any, fits_dense_kernels: bool) -> Any:
    """Return a sparse matrix as an array if that is small enough, and else as SciPy's unless it varies."""
    if not isinstance(matrix, Sparse):
        return matrix
    if fits_dense_kernels:
        return np.broadcast_to(matrix.toarray(), matrix.shape)  # read-only
    is_fixed = matrix.ndim == 2 and isinstance(matrix.values, np.ndarray)
    return matrix.tocsr() if is_fixed else matrix


def size_of(arrays: Mapping[str, Any]) -> Size:
    """Return the dimensions of one instance of these fields."""
    ratios, variables = arrays["num"].shape[-2:]
    return Size(ratios, arrays["b_ub"].shape[-1] + arrays["b_eq"].shape[-1], variables)


def mapped(function: Callable[[Any, int], Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Apply a function to the numbers of each field and their count of core axes. SciPy's matrices stay as they are."""

    def applied(field: Any, rank: int) -> Any:
        if isinstance(field, Sparse):
            return field.with_values(function(field.values, 1))
        return field if sparse.is_scipy(field) else function(field, rank)

    return {name: applied(arrays[name], len(axes)) for name, axes in CORE_AXES.items()}


def batch_shape(arrays: Mapping[str, Any]) -> tuple[int, ...]:
    """Return the fields' leading axes, broadcast together."""
    leading = {name: arrays[name].shape[: arrays[name].ndim - len(axes)] for name, axes in CORE_AXES.items()}
    shapes = set(leading.values()) - {()}
    if not shapes:
        return ()
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(f"{name} {arrays[name].shape} has batch {axes}" for name, axes in leading.items() if axes)
        raise ValueError(f"batch axes do not broadcast: {listed}") from None


def select(arrays: Mapping[str, np.ndarray], index: np.ndarray) -> Instances:
    """Return the instances at these positions of the flattened batch. Shared fields stay views."""
    shape = batch_shape(arrays) or (1,)

    def pick(array: np.ndarray, rank: int) -> np.ndarray:
        batch_axes = array.ndim - rank
        core = array.shape[batch_axes:]
        if not array.size:
            return np.empty((len(index), *core))
        if not any(array.strides[axis] and array.shape[axis] > 1 for axis in range(batch_axes)):
            first = array[(0,) * batch_axes + (None, ...)]
            return batches.stretched(first, len(index))
        if batch_axes == len(shape) == 1:
            return batches.items(array, index)
        return np.broadcast_to(array, shape + core)[np.unravel_index(index, shape)]

    return Instances(**mapped(pick, {name: sparse.own(arrays[name]) for name in CORE_AXES}))


def subset(instances: Instances, index: np.ndarray) -> Instances:
    """Return the instances at these positions, which may repeat. Nothing is copied if they are all, in order."""
    in_order = len(index) == len(instances.c0) and (index == np.arange(len(index))).all()
    return instances if in_order else batches.take(instances, index)


def used_variables(instances: Instances, x: Float[np.ndarray, "batch variables"]) -> np.ndarray:
    """Return the variables that are not zero at some point, or that some instance does not let be; and at least one."""
    given = distinct(instances)
    is_used = (x != 0).any(0) | (given.lb > 0).any(0) | (given.ub < 0).any(0)
    is_used[0] = True
    return np.flatnonzero(is_used)


def with_variables(instances: Instances, chosen: np.ndarray) -> Instances:
    """Return sparse instances with only these variables, as if the others were zero, and without rows of 0 <= 0."""
    given = distinct(instances)
    narrow = {name: getattr(given, name)[..., chosen] for name in ("num", "den", "c", "lb", "ub")}
    for matrix, side in (("A_ub", "b_ub"), ("A_eq", "b_eq")):
        A = sparse.rows_of(getattr(given, matrix).mT, chosen).mT
        b = getattr(given, side)
        matters = A.used_rows.any(0) | (b != 0).any(0)
        narrow |= {matrix: sparse.rows_of(A, matters), side: b[:, matters]}
    return repeated(given._replace(**narrow), len(instances.c0))


def distinct(instances: Instances) -> Instances:
    """Return the same data with a leading axis of length 1 on each field that the instances share."""
    return Instances(*map(batches.distinct, instances))


def repeated(instances: Instances, count: int) -> Instances:
    """Stretch the shared fields to so many instances, which undoes `distinct`."""
    return Instances(*(batches.stretched(field, count) for field in instances))


def compact(array: np.ndarray) -> np.ndarray:
    """Cut each axis that only repeats its entries to length 1."""
    index = [slice(None) if stride else slice(1) for stride in array.strides]
    return array[(*index, ...)]


def pooled(arrays: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Return all the arrays' entries, for a test of each. The small arrays are joined, to save overhead."""
    arrays = [sparse.entries(array) for array in arrays]
    small = np.concatenate([np.zeros(0), *(array for array in arrays if array.size <= _SMALL)], axis=None)
    return [small, *(compact(array) for array in arrays if array.size > _SMALL)]


def in_float64(array: np.ndarray) -> np.ndarray:
    """Convert the array to float64. It still shares what it shared."""
    if array.dtype == np.float64:
        return array
    return np.broadcast_to(compact(array).astype(np.float64), array.shape)


def is_float32(value: Any) -> bool:
    """Return whether an array, or a list of them, holds floats of no more than that precision."""
    if isinstance(value, list | tuple):
        return any(map(is_float32, value))
    dtype = getattr(value, "dtype", None)
    return dtype is not _FLOAT64 and str(dtype) in ("float32", "float16", "bfloat16")


def column_of_limits(given: Mapping[str, Any], arrays: Mapping[str, Any]) -> str | None:
    """Return a warning if the only batch axis is that of limits which linprog would read as one for each row."""
    batched = [name for name, axes in CORE_AXES.items() if arrays[name].ndim > len(axes)]
    if not set(batched) <= {"b_ub", "b_eq"}:
        return None
    for name in batched:
        rows = arrays[name].shape[-1]
        if rows > 1 and arrays[name].shape == (rows, rows) and _real_array(name, given[name]).shape == (rows, 1):
            return (
                f"{name} has shape ({rows}, 1), so it is a batch of {rows} instances, each with one limit for all rows."
                f" linprog would read it as one limit for each row: for that, give it the shape ({rows},)."
            )
    return None


def _real_array(name: str, value: Any) -> Any:
    """Make a private, read-only array of float64 from the value. JAX values pass, and float32 stays float32."""
    matrices = _sparse_matrices(name, value)
    if matrices is not None:
        return matrices.with_values(_real_array(name, matrices.values))
    if not hasattr(value, "aval"):
        value = _dense(name, value)
        try:
            value = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value)
        except TypeError:  # a list that holds tracers
            import jax.numpy as jnp

            value = jnp.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if value.dtype.kind in "cSUMm":
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}")
    if not isinstance(value, np.ndarray):
        return value
    dtype = np.float32 if is_float32(value) else np.float64
    try:
        return np.broadcast_to(np.array(compact(value), dtype), value.shape)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def _sparse_matrices(name: str, value: Any) -> Sparse | None:
    """Return the rows of A_ub or A_eq, if they are given as one sparse matrix or as a list of them."""
    if name not in MATRICES:
        return None
    if isinstance(value, Sparse) or (sparse.is_scipy(value) and value.ndim == 2):
        return Sparse.of(value)
    is_list = isinstance(value, list | tuple) and all(sparse.is_scipy(each) and each.ndim == 2 for each in value)
    if is_list and len({each.shape for each in value}) == 1:
        return sparse.batched([Sparse.of(each) for each in value])
    return None


def _dense(name: str, value: Any) -> Any:
    """Replace SciPy's sparse matrices by arrays, and absent bounds by infinities."""
    if hasattr(value, "toarray"):
        if math.prod(value.shape) > 2 * MOST_NUMBERS:
            raise ValueError(f"{name} has shape {value.shape}, which is too large: only A_ub and A_eq stay sparse")
        return value.toarray()
    if isinstance(value, np.ndarray) and value.dtype == object and name in _NO_BOUND:
        value = value.tolist()
    if isinstance(value, list | tuple) and value and (name in _NO_BOUND or hasattr(value[0], "toarray")):
        return [_dense(name, entry) for entry in value]
    return _NO_BOUND.get(name) if value is None else value


def _fitted(name: str, array: Any, sizes: dict[str, tuple[int, str]]) -> Any:
    """Check one field against the sizes that earlier fields set, and stretch a scalar or a batch of scalars."""
    axes = CORE_AXES[name]
    described = f"{name} has shape {array.shape}"
    scalars = array.ndim == 0 or (array.ndim > 1 and array.shape[-1] == 1)
    if len(axes) == 1 and scalars:
        length, _ = sizes[axes[0]]
        return array.__array_namespace__().broadcast_to(array, (*array.shape[:-1], length))
    if array.ndim < len(axes):
        raise ValueError(f"{described}, but needs (..., {', '.join(axes)})")
    for axis, size in zip(axes, array.shape[array.ndim - len(axes) :]):
        expected, source = sizes.setdefault(axis, (size, described))
        if size != expected:
            raise ValueError(f"{described}, but {source}: they disagree on the number of {axis}")
    return array
