"""Entrywise products inside a field, rounded to the working width, and their derivatives.

The derivative of a rounded tensor would stay near its own factors. So the change of a product is rounded as
a product of its own, and leaves through a tap.
"""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, static
from jaxtucker.evolution.taps import SPARE, changes, coarsened, pairing, random_tap, recovered
from jaxtucker.evolution.terms import Terms
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.product import multiply, sum_of_products
from jaxtucker.tensor.tucker import TuckerTensor

Pairs = list[tuple[TuckerTensor, TuckerTensor]]


class Mode(enum.IntEnum):
    """What a field is traced for."""

    VALUE = 0
    FORWARD = 1
    REVERSE = 2


class Rounding(Pytree):
    """How products are rounded.

    Attributes:
        is_coarse: Whether to give up the spare columns, to see what the rounding does to the field.
        width: The most columns of the working tensors in any mode.
    """

    is_coarse: jax.Array
    width: int = static()
    mode: Mode = static()

    def joined(self, other: "Rounding") -> "Rounding":
        """The rounding for a product of two tensors."""
        return self if self.width >= other.width else other

    def widths(self, shape: Shape) -> Shape:
        """The width of a rounded tensor of this shape."""
        return tuple(min(n, self.width + SPARE) for n in shape)

    def products(self, pairs: Pairs, tapped: Pairs) -> tuple[list[TuckerTensor], list[TuckerTensor]]:
        """The parts and the taps of a sum of products. In `tapped`, the first of each pair is a tap."""
        dtype = np.result_type(*(x.dtype for x in pairs[0]))

        def sorted_out(pairs: Pairs) -> tuple[list[TuckerTensor], Pairs]:
            exact = [multiply(*pair) for pair in pairs if self._is_small(*pair)]
            return exact, [(x.astype(dtype), y.astype(dtype)) for x, y in pairs if not self._is_small(x, y)]

        (parts, pairs), (taps, tapped) = sorted_out(pairs), sorted_out(tapped)
        if pairs or tapped:
            part, tap = _RULES[self.mode](self, pairs, tapped)
            parts, taps = parts + ([part] if pairs else []), taps + ([] if tap is None else [tap])
        return parts, taps

    def _is_small(self, x: TuckerTensor, y: TuckerTensor) -> bool:
        """A factor of rank 2 makes an exact product, which costs less than rounding it would."""
        return min(max(x.rank), max(y.rank)) <= 2 and max(x.rank) * max(y.rank) <= 4 * self.width

    def rounded(self, pairs: Pairs, like: TuckerTensor) -> TuckerTensor:
        """The sum of the products, which have the shape and the dtype of `like`."""
        width = self.widths(like.shape)
        if not pairs:
            return Terms.zeros(1, like.shape, width, like.dtype).term(0)
        return coarsened(sum_of_products(pairs, width), self.is_coarse)


def _value(rounding: Rounding, pairs: Pairs, tapped: Pairs) -> tuple[TuckerTensor, Any]:
    return rounding.rounded(pairs, (pairs + tapped)[0][0]), None


@jax.custom_jvp
def _forward(rounding: Rounding, pairs: Pairs, tapped: Pairs) -> tuple[TuckerTensor, TuckerTensor]:
    product = _value(rounding, pairs, tapped)[0]
    return product, rounding.rounded([], product)


@functools.partial(_forward.defjvp, symbolic_zeros=True)
def _forward_jvp(primals: Any, tangents: Any) -> Any:
    (rounding, pairs, tapped), moving = primals, []
    for (x, y), (dx, dy) in zip(pairs, tangents[1], strict=True):
        moving += [(change, y) for change in changes(x, dx)] + [(change, x) for change in changes(y, dy)]
    for (z, y), (dz, _) in zip(tapped, tangents[2], strict=True):
        moving += [(change, y) for change in changes(z, dz, is_tap=True)]
    product = _value(*primals)[0]
    change = rounding.rounded(moving, product)
    still = jax.tree.map(lambda a: jax.custom_derivatives.SymbolicZero(jax.typeof(a)), product)
    return (product, change.replace(core=jnp.zeros_like(change.core))), (
        still,
        still.replace(core=change.core),
    )


@jax.custom_vjp
def _reverse(rounding: Rounding, pairs: Pairs, tapped: Pairs) -> tuple[TuckerTensor, TuckerTensor]:
    product = _value(rounding, pairs, tapped)[0]
    return product, random_tap(product, product.rank)


def _reverse_bwd(kept: Any, cotangents: Any) -> Any:
    (rounding, pairs, tapped), tap = kept
    gradient = recovered(tap, cotangents[1], rounding.widths(tap.shape), rounding.is_coarse)

    def cotangent(x: TuckerTensor, other: TuckerTensor) -> TuckerTensor:
        pulled = rounding.rounded([(other, gradient)], gradient)
        return jax.grad(lambda x: pairing(pulled, [x]))(x)

    of_pairs = [(cotangent(x, y), cotangent(y, x)) for x, y in pairs]
    return None, of_pairs, [(cotangent(z, y), None) for z, y in tapped]


_reverse.defvjp(lambda *args: (result := _reverse(*args), (args, result[1])), _reverse_bwd)
# As jitted functions, they are traced once for all fields.
_RULES = {Mode.VALUE: jax.jit(_value), Mode.FORWARD: jax.jit(_forward), Mode.REVERSE: jax.jit(_reverse)}
