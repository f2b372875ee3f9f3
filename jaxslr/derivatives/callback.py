"""Calling a batched function on the host from inside a JAX computation, under `vmap` and on a mesh of devices.

Operands and answers start with the same number of batch axes. An operand that is shared has length 1 along them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree, Real, UInt32

from jaxslr.problem import Field
from jaxslr.runtime.unstable import host_callback, with_own_queue

HostFunction = Callable[[PyTree], PyTree]


def call_host(function: HostFunction, shapes: PyTree, operands: PyTree, batch_axes: int = 0) -> PyTree:
    """Return `function(operands)`, which has these shapes and must not raise.

    Under `vmap` it is still one call, with one more batch axis. On a mesh, each device passes its part of the batch.
    """

    @custom_vmap
    def call(operands: PyTree) -> PyTree:
        return _call_on_mesh(function, shapes, batch_axes, operands)

    @call.def_vmap
    def call_batched(size: int, batched: Sequence[PyTree], operands: PyTree) -> tuple[PyTree, PyTree]:
        operands = jax.tree.map(lambda leaf, has_axis: leaf if has_axis else leaf[None], operands, batched[0])
        longer = jax.tree.map(lambda shape: jax.ShapeDtypeStruct((size, *shape.shape), shape.dtype), shapes)
        answer = call_host(function, longer, operands, batch_axes + 1)
        return answer, jax.tree.map(lambda _: True, answer)

    return call(operands)


def _call_on_mesh(function: HostFunction, shapes: PyTree, batch_axes: int, operands: PyTree) -> PyTree:
    """Call the function on whatever mesh the operands are on, and shard its answer like their batch."""
    mesh = _mesh_of(operands)
    if mesh.empty or mesh.are_all_axes_manual:
        return _call_on_device(function, shapes, operands)
    call = partial(_call_in_parts, function, shapes, batch_axes)
    with jax.sharding.use_abstract_mesh(mesh):
        if mesh.explicit_axes:
            spec = explicit_batch_spec(operands, batch_axes)
            call = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=spec)
        return call(operands)


def _call_in_parts(function: HostFunction, shapes: PyTree, batch_axes: int, operands: PyTree) -> PyTree:
    """Split the longest batch axis among the mesh's devices. Left to itself, XLA gives each the whole batch."""
    batch = jax.tree.leaves(shapes)[0].shape[:batch_axes]
    if math.prod(batch) <= 1:
        return _call_on_device(function, shapes, operands)
    mesh = jax.sharding.get_abstract_mesh()
    devices = math.prod(mesh.shape[name] for name in mesh.auto_axes)
    axis = int(np.argmax(batch))
    length = batch[axis]
    part_length = math.ceil(length / devices)
    split = PartitionSpec(*[None] * axis, mesh.auto_axes)

    def is_shared(leaf: Array) -> bool:
        return leaf.shape[axis] == 1

    def padded(leaf: Array) -> Array:
        """Repeat the last instance until all parts are equally long."""
        if is_shared(leaf) or length == part_length * devices:
            return leaf
        return jnp.take(leaf, np.arange(part_length * devices), axis, mode="clip")

    def part_of(whole: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        shape = list(whole.shape)
        shape[axis] = part_length
        return jax.ShapeDtypeStruct(shape, whole.dtype)

    call_part = partial(_call_on_device, function, jax.tree.map(part_of, shapes))
    specs = jax.tree.map(lambda leaf: PartitionSpec() if is_shared(leaf) else split, operands)
    call = jax.shard_map(call_part, in_specs=(specs,), out_specs=split, axis_names=set(mesh.auto_axes))
    answer = call(jax.tree.map(padded, operands))
    return jax.tree.map(lambda leaf: jax.lax.slice_in_dim(leaf, 0, length, axis=axis), answer)


def _call_on_device(function: HostFunction, shapes: PyTree, operands: PyTree) -> PyTree:
    """Call the function on all that this device has of the operands."""
    answer = host_callback(function, shapes, operands)
    # Under shard_map the answer varies by shard if any operand does. A callback's type omits that; adding 0 says it.
    zero = sum(leaf.ravel()[:0].sum() for leaf in jax.tree.leaves(operands))
    return jax.tree.map(lambda leaf: leaf + jnp.astype(zero, leaf.dtype), answer)


def _mesh_of(operands: PyTree) -> AbstractMesh:
    """Return the mesh in force, or else that of the first operand that has one. It may be empty."""
    in_force = jax.sharding.get_abstract_mesh()
    meshes = [in_force, *(jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(operands))]
    return next((mesh for mesh in meshes if not mesh.empty), in_force)


def explicit_batch_spec(operands: PyTree, batch_axes: int) -> PartitionSpec:
    """Return the explicit mesh axes over which the operands' types say that each batch axis is sharded."""
    names: list[Any] = [None] * batch_axes
    for leaf in jax.tree.leaves(operands):
        for axis, name in zip(range(batch_axes), jax.typeof(leaf).sharding.spec):
            names[axis] = names[axis] or name
    return PartitionSpec(*names)


def placed_like(answer: PyTree, operands: PyTree, batch_axes: int) -> PyTree:
    """Turn an answer from the host into JAX arrays, on the same explicit mesh axes as the concrete operands' batch."""
    arrays = [leaf for leaf in jax.tree.leaves(operands) if isinstance(leaf, jax.Array)]
    spec = explicit_batch_spec(arrays, batch_axes)
    if not any(spec):
        return jax.tree.map(jnp.asarray, answer)
    mesh = next(array.sharding.mesh for array in arrays if isinstance(array.sharding, NamedSharding))
    return jax.device_put(answer, NamedSharding(mesh, spec))


def callers_devices(arrays: list[Any]) -> tuple[Any, ...]:
    """Return the devices that concrete data is committed to, or else the default ones."""
    for array in arrays:
        if isinstance(array, jax.Array) and array.committed:
            return tuple(sorted(array.devices(), key=lambda device: device.id))
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        return tuple(jax.local_devices(backend=default))
    return (default,)


def callback_devices(asked: Sequence[Any] | None) -> tuple[Any, ...]:
    """Return the devices for a solve inside a callback: the CPU unless others are asked for.

    An accelerator waits for the callback, so kernels that the callback sends to it may never start.
    """
    devices = asked or [device for device in callers_devices([]) if device.platform == "cpu"]
    if not devices:
        devices = jax.local_devices(backend="cpu")
    return tuple(map(with_own_queue, devices))


# Floats pass through a callback as 32-bit words. Otherwise JAX would round float64 to float32 wherever x64 is off,
# as it may be on the callback's thread even while it is on in the caller's.


def to_words(field: Real[Field, "*shape"]) -> UInt32[Field, "*shape words"]:
    """Return the bits of each entry: two words for a float64, and one for a float32."""
    if not isinstance(field, jax.Array):
        return host_words(np.asarray(field, np.float64))
    dtype = np.float64 if field.dtype == np.float64 else float
    floats = jax.lax.stop_gradient(field).astype(dtype)
    words = jax.lax.bitcast_convert_type(floats, np.uint32)
    return words if words.ndim > field.ndim else words[..., None]


def host_words(floats: Float[np.ndarray, "*shape"]) -> UInt32[np.ndarray, "*shape words"]:
    """Return the bits of each entry of a NumPy array."""
    return floats[..., None].view(np.uint32)


def from_words(words: UInt32[Field, "*shape words"]) -> Float[np.ndarray, "*shape"]:
    """Return the numbers that have these bits, on the host and in float64."""
    dtype = np.float64 if words.shape[-1] == 2 else np.float32
    floats = np.ascontiguousarray(words).view(dtype)[..., 0]
    return floats.astype(np.float64, copy=False)
