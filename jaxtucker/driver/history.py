"""A table with one row for each step. It is in NumPy in a plain call, and in JAX under a transformation."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.programs.flow import is_plain

MAX_HISTORY = 100_000


def repeated(row: Any, rows: int) -> Any:
    """A table in which every row is `row`."""
    library: Any = np if is_plain(row) else jnp
    return jax.tree.map(lambda a: library.repeat(library.asarray(a)[None], rows, axis=0), row)


def written(table: Any, place: Any, row: Any) -> Any:
    """`table` with `row` at `place`, or in its last row if it is full. A NumPy table is changed in place."""

    def write(column: Any, new: Any) -> Any:
        if not isinstance(column, np.ndarray):
            return column.at[jnp.minimum(place, len(column) - 1)].set(new)
        column[min(np.asarray(place).item(), len(column) - 1)] = np.asarray(new)
        return column

    return jax.tree.map(write, table, row)


def row_of(table: Any, place: Any) -> Any:
    """One row of `table`. That of a NumPy table is copied, since `written` may change it later."""

    def read(column: Any) -> Any:
        return (
            jax.device_put(np.array(column[int(place)])) if isinstance(column, np.ndarray) else column[place]
        )

    return jax.tree.map(read, table)


def padded(table: Any, like: Any) -> Any:
    """`table` with zeros appended along each axis, up to the shapes of the table `like`."""
    library: Any = np if is_plain((table, like)) else jnp

    def pad(old: Any, new: Any) -> Any:
        return library.pad(old, [(0, n - m) for m, n in zip(old.shape, new.shape, strict=True)])

    return jax.tree.map(pad, table, like)


def continued(past: Any, table: Any) -> Any:
    """`table` with the rows of `past` at its top, in the fields that both have."""
    library: Any = np if is_plain((past, table)) else jnp

    def joined(old: Any, new: Any) -> Any:
        return library.concatenate([library.asarray(old, new.dtype), new[len(old) :]])

    shared = [n for n, new in vars(table).items() if new is not None and getattr(past, n) is not None]
    return table.replace(**{n: _paired(joined, getattr(past, n), getattr(table, n)) for n in shared})


def _paired(function: Any, old: Any, new: Any) -> Any:
    """`jax.tree.map`, in the structure of `new`. A file keeps no classes, so those of `old` may be others."""
    leaves, numbers, earlier = jax.tree.leaves(new), itertools.count(), dict[int, Any]()
    places = jax.tree.map(lambda _: next(numbers), new)
    jax.tree.map(earlier.__setitem__, _plain(places), _plain(old))
    return jax.tree.map(lambda k: function(earlier[k], leaves[k]), places)


def _plain(tree: Any) -> Any:
    """The tree with plain dicts and tuples in place of their subclasses and of lists."""
    if isinstance(tree, dict):
        return {key: _plain(child) for key, child in tree.items()}
    return tuple(map(_plain, tree)) if isinstance(tree, tuple | list) else tree


def finished(table: Any, steps: Any) -> Any:
    """`table` on the device, with the row of the last step repeated to the end."""
    library: Any = np if is_plain((table, steps)) else jnp
    rows = library.arange(len(jax.tree.leaves(table)[0]), dtype=np.int32).clip(max=library.asarray(steps))
    return jax.device_put(jax.tree.map(lambda column: column[rows], table))
