"""A loss that is a sum over rows of data, from which minibatches can be drawn."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.objectives.base import Function, Objective
from jaxtucker.programs.closure import Call


class DataLoss(Objective):
    """`function(params, *data)`, where each array in `data` has one row for each datum."""

    function: Call
    data: tuple[Any, ...]

    def __call__(self, x: Any, *args: Any) -> jax.Array:
        return self.function(x, *self.data, *args)

    def minibatch(self, key: jax.Array, size: int) -> Objective:
        count = len(jax.tree.leaves(self.data)[0])
        if size >= count:
            return self
        rows = jax.random.randint(key, (size,), 0, count)
        return self.replace(data=jax.tree.map(lambda column: column[rows], self.data)) * (count / size)


def data_loss(f: Function, data: Any) -> Objective:
    """The objective `f(params, *data)`, from which `Optax(batch_size=...)` can draw minibatches.

    A minibatch is scaled up to all rows, so a penalty that is added to this objective keeps its weight.

    Args:
        f: A function that returns the sum, not the mean, of a loss over the rows that it gets.
        data: A tuple of arrays, or of pytrees of arrays, whose first axes run over the same rows. Anything
            but a tuple is passed to `f` as one argument.
    """
    data = data if type(data) is tuple else (data,)
    data = jax.tree.map_with_path(_column, data, is_leaf=lambda node: isinstance(node, list))
    lengths = {jax.tree_util.keystr(path): len(column) for path, column in jax.tree.leaves_with_path(data)}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise ValueError(f"the arrays in data need the same number of rows, at least 1, but have {lengths}")
    return DataLoss(Call.of(f), data)


def _column(path: Any, given: Any) -> jax.Array:
    name = f"data{jax.tree_util.keystr(path)}"
    array = np.asarray(given) if is_concrete(given) and not isinstance(given, jax.Array) else given
    if np.ndim(array) == 0 or not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be an array of numbers with a row for each datum, not {given!r:.60}")
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked entries; leave those rows out")
    column = jnp.array(array) if isinstance(array, np.ndarray) else jnp.asarray(array)
    if column.dtype != array.dtype and array.dtype.kind in "iu" and not np.array_equal(column, array):
        raise ValueError(
            f"{name} has integers that do not fit {column.dtype}; renumber them, or switch x64 on"
        )
    return column
