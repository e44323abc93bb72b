"""The precision that data are computed in, and their conversion to it."""

import mmap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._extras import is_a, is_sparse
from jaxtucker._pytree import is_concrete
from jaxtucker.tensor.checks import check_dense_size


def float_dtype(dtype: Any, name: str) -> np.dtype:
    """The precision that data of this dtype are computed in: float32 or float64."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, not complex ({dtype})")
    if jnp.issubdtype(dtype, jnp.floating):
        wanted = np.float32 if jnp.finfo(dtype).bits <= 32 else np.float64
    elif jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_:
        wanted = np.float64
    else:
        raise TypeError(f"{name} must be numbers, not {dtype}")
    return np.dtype(jax.dtypes.canonicalize_dtype(wanted))


def number_dtype(dtype: Any, name: str) -> np.dtype:
    """`float_dtype`, or complex64 or complex128 for complex data."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return joined(float_dtype(np.finfo(dtype).dtype, name), dtype)
    return float_dtype(dtype, name)


def joined(dtype: Any, other: Any) -> np.dtype:
    """The precision of `dtype`, and complex if either is."""
    return np.result_type(dtype, np.complex64 if jnp.issubdtype(other, jnp.complexfloating) else dtype)


def as_number(array: Any, name: str) -> jax.Array:
    """A JAX array of a `number_dtype`, which shares no memory with a NumPy array that could change."""
    if not isinstance(array, jax.Array) and is_concrete(array):
        if np.ma.is_masked(array := dense_input(array, name)):
            raise ValueError(f"{name} has masked entries; use Observations.from_dense for data with gaps")
        given = np.asarray(array)
        dtype = number_dtype(given.dtype, name)
        # A single number is rounded as JAX rounds it, since a weight that underflows does no harm.
        return jnp.asarray(narrowed(given, dtype, name) if given.ndim else given.copy(), dtype)
    array = jnp.asarray(array)
    return jnp.asarray(array, number_dtype(array.dtype, name))


def narrowed(array: np.ndarray, dtype: Any, name: str) -> np.ndarray:
    """A copy in `dtype`, unless that loses more than rounding, by overflow or by underflow.

    A value that underflows is no loss if it is below the rounding error of the largest.
    """
    # A CPU device takes memory that is aligned to 64 bytes as it is, and copies any other once more.
    room = np.empty(array.size * np.dtype(dtype).itemsize + 64, np.uint8)
    copy = np.ndarray(array.shape, dtype, room, -room.ctypes.data % 64)
    try:
        with np.errstate(over="raise", under="raise"):
            copy[...] = array
        return copy
    except FloatingPointError:
        sizes, limits = np.abs(array[np.isfinite(array)]), np.finfo(dtype)
    with np.errstate(over="ignore", under="ignore"):
        if not np.isfinite(limits.dtype.type(largest := sizes.max())):
            fault = f"{largest} overflows"
        elif (lost := sizes[sizes < limits.tiny].max(initial=0)) > float(limits.eps) * largest:
            fault = f"{lost} underflows"
        else:
            return array.astype(dtype)
    raise ValueError(f"in {name}, the value {fault} {np.dtype(dtype)}; rescale the data, or enable x64")


def dense_input(array: Any, name: str) -> Any:
    """`array` in a form that NumPy can read. What is sparse, factored or too large to read is refused."""
    if is_a(array, "pyttb", "tensor"):
        return array.data
    if is_foreign(array):
        raise TypeError(
            f"{name} must be a dense array, not a sparse or factored {type(array).__name__}. Convert it, or "
            "use as_observations for stored entries and as_tucker for a Tucker tensor"
        )
    owner = _owner(array)
    is_in_memory = isinstance(owner, np.ndarray) and owner.size >= array.size
    if not is_in_memory and np.isfinite(shape := getattr(array, "shape", ())).all():
        check_dense_size(tuple(shape), "Select a part, or pass the known entries to Observations.from_coo")
    # NumPy's own conversion of a lazy array would drop its mask.
    if is_a(array, "xarray", "DataArray") and array.chunks is not None:
        array = array.data
    return dense_input(array.compute(), name) if is_a(array, "dask.array", "Array") else array


def is_foreign(x: Any) -> bool:
    """Whether `x` is another library's sparse tensor, or any tensor of TensorLy or pyttb."""
    return is_sparse(x) or type(x).__module__.partition(".")[0] in ("sparse", "tensorly", "pyttb")


def is_mapped(array: Any) -> bool:
    """Whether `array` is a memory map, or a view of one."""
    return isinstance(_owner(array), mmap.mmap)


def _owner(array: Any) -> Any:
    """The object whose memory a NumPy array shows."""
    while isinstance(array, np.ndarray) and array.base is not None:
        array = array.base
    return array


def as_float(array: Any, name: str) -> jax.Array:
    """`as_number` for what must be real."""
    float_dtype((checked := as_number(array, name)).dtype, name)
    return checked


def check_finite(tree: Any, name: str) -> None:
    """Refuse NaN and infinity, where the values can be read."""
    known = (leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.ShapeDtypeStruct))
    if is_concrete(tree) and not all(np.isfinite(leaf).all() for leaf in known):
        raise ValueError(f"{name} holds NaN or infinite values")
