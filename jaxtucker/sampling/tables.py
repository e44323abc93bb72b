"""Sums over fibres without a scatter: a table of each fibre's first few entries, and a list of the rest.

XLA scatters one row at a time. It reads a table in one vectorized loop, several times as fast.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtucker._pytree import Pytree, static
from jaxtucker.sampling.layout import index_dtype, round_up
from jaxtucker.tensor.checks import Shape, others
from jaxtucker.tensor.modes import gather

# An entry of the list costs `_LISTED` slots of the table. One pass reads `_PASS` slots of a fibre.
_LISTED, _PASS = 8, 8
_CHUNK = 4096
# XLA compiles the scatter of rows up to this width into one loop, and interprets that of wider ones.
_WIDEST = 32


class Table(Pytree):
    """The entries of all fibres of one mode. Padding has an entry's number beyond the last.

    Attributes:
        entry: The entry in each slot: (passes, slots, fibres).
        position: Its index along the fibre.
        rest: The entry, fibre and position of those that found no slot: (3, chunks, length).
    """

    entry: jax.Array
    position: jax.Array
    rest: jax.Array
    mode: int = static()


def fibre_numbers(indices: np.ndarray, shape: Shape, mode: int) -> np.ndarray:
    """For each entry, the number of its fibre along `mode`."""
    columns = [indices[:, k] for k in range(len(shape)) if k != mode]
    return np.asarray(np.ravel_multi_index(columns, shape[:mode] + shape[mode + 1 :]))


def build_table(indices: np.ndarray, shape: Shape, mode: int) -> Table:
    """The table of validated `indices`, as deep as pays."""
    count, fibres, number = len(indices), others(shape, mode), fibre_numbers(indices, shape, mode)
    order, counts = np.argsort(number, kind="stable"), np.bincount(number, minlength=fibres)
    depth = max(int(np.quantile(counts, 1 - 1 / _LISTED)), 1)
    passes = -(-depth // _PASS)
    depth = passes * -(-depth // passes)
    number, position = number[order], indices[:, mode][order]
    slot = np.arange(count) - (np.cumsum(counts) - counts)[number]
    inside = slot < depth
    tables: Any = (
        np.full((depth, fibres), count, np.uint32),
        np.zeros((depth, fibres), index_dtype(shape[mode])),
    )
    for table, column in zip(tables, (order, position), strict=True):
        table[slot[inside], number[inside]] = column[inside]
    listed = count - int(inside.sum())
    rest: Any = np.zeros((3, _CHUNK * round_up(listed // _CHUNK + 1, 3)), np.uint32)
    rest[0] = count
    rest[:, :listed] = order[~inside], number[~inside], position[~inside]
    entry, positions = (table.reshape(passes, -1, fibres) for table in tables)
    return Table(entry, positions, rest.reshape(3, -1, _CHUNK), mode)


def fibre_sums(table: Table, factor: jax.Array, weights: jax.Array) -> jax.Array:
    """For each fibre, Σₑ weightsₑ factor[positionₑ] over its entries."""
    # In a loop over new weights, XLA would unpack the table and gather the factor's rows once, into arrays
    # that are slower to read.
    table, factor, weights = lax.optimization_barrier((table, factor, jnp.pad(weights, (0, 1))))

    def read(entry: jax.Array, position: jax.Array) -> jax.Array:
        slots = zip(entry, position.astype(jnp.uint32), strict=True)
        return functools.reduce(lax.add, [gather(factor, p) * gather(weights, e)[:, None] for e, p in slots])

    if len(table.entry) == 1:
        total = read(table.entry[0], table.position[0])
    else:
        zero = jnp.zeros((table.entry.shape[-1], factor.shape[1]), factor.dtype)
        total = lax.scan(lambda t, part: (t + read(*part), None), zero, (table.entry, table.position))[0]
    entry, fibre, position = table.rest
    return scatter(total, fibre, factor, position, gather(weights, entry))


def scatter(
    total: jax.Array, target: jax.Array, source: jax.Array, index: jax.Array, weights: jax.Array
) -> jax.Array:
    """`total` with weights · source[index] added to the rows `target`. Those three come in chunks."""
    if total.shape[1] > _WIDEST:
        strips = zip(
            *(jnp.array_split(a, -(-total.shape[1] // _WIDEST), axis=1) for a in (total, source)), strict=True
        )
        return jnp.hstack([scatter(t, target, s, index, weights) for t, s in strips])

    def chunk(total: jax.Array, part: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        rows = gather(source, part[1]) * part[2][:, None]
        return total.at[part[0]].add(rows, mode="promise_in_bounds"), None

    return lax.scan(chunk, total, (target, index, weights))[0]
