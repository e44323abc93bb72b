"""Derivatives of tensors as tensors, which JAX knows only as changes of a core and factors.

Forward, the product rule turns such changes into a sum. In reverse, the cotangents of a tensor with random
factors and a tiny random core are sketches of the gradient, from which Nyström's formula recovers it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxtucker.evolution.terms import wider
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.decompositions import left_singular, pinv
from jaxtucker.tensor.modes import along, matmul, multiply_all, times
from jaxtucker.tensor.random import scattered
from jaxtucker.tensor.tucker import TuckerTensor, balanced, inner

# A coarser rounding gives up this many columns, which the usual one has beyond the working width.
SPARE = 2


def changes(x: TuckerTensor, tangent: TuckerTensor, is_tap: bool = False) -> list[TuckerTensor]:
    """The parts of the change of `x`. The core of a tap is 0, so the change of its factors does not count."""
    moving = [(k, u) for k, u in enumerate(tangent.factors) if not (is_tap or isinstance(u, SymbolicZero))]
    of_core = [] if isinstance(tangent.core, SymbolicZero) else [x.replace(core=tangent.core)]
    return of_core + [x.with_factor(k, u) for k, u in moving]


def sparse_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp`, but with a `SymbolicZero` for each result that does not change."""
    found, observer = [], jax.custom_jvp(lambda result: ())

    def observe(_: Any, tangents: Any) -> Any:
        found.append(tangents[0])
        return (), ()

    observer.defjvp(observe, symbolic_zeros=True)
    result = jax.jvp(lambda *args: (result := function(*args), observer(result)), primals, tangents)[0][0]
    return result, found[0] if found else jax.tree.map(lambda a: SymbolicZero(jax.typeof(a)), result)


def pairing(gradient: TuckerTensor, parts: Sequence[TuckerTensor]) -> jax.Array:
    """The change of a real function along a sum. As in `jax.grad`, the `gradient` is not conjugated."""
    return sum(
        (inner(gradient.conj(), x).real for x in parts), jnp.zeros((), jnp.finfo(gradient.dtype).dtype)
    )


def random_tap(x: TuckerTensor, width: Shape) -> TuckerTensor:
    """A tap beside `x`, from whose cotangents `recovered` finds a gradient of this width."""
    limits, sides = jnp.finfo(x.dtype), list(map(min, x.shape, map(wider, width)))
    core, *factors = scattered(2, [sides, *zip(x.shape, sides, strict=True)], x.dtype)
    factors = [jnp.eye(len(u), dtype=x.dtype) if len(u) == u.shape[1] else u / len(u) ** 0.5 for u in factors]
    largest = jnp.abs(balanced(x).core).max()
    size = jnp.maximum(limits.eps * largest, jnp.where(largest > 0, limits.tiny**0.75, limits.tiny**0.4))
    return TuckerTensor(times(core, size / core.size**0.5), factors)


def recovered(tap: TuckerTensor, cotangent: TuckerTensor, width: Shape, is_coarse: jax.Array) -> TuckerTensor:
    """The gradient, in orthonormal factors of this width."""
    bases, inverses = [], []
    for probes, fibres, w in zip(tap.factors, cotangent.factors, width, strict=True):
        basis = probes if w == len(fibres) else left_singular(fibres, w)[0][:, :w]
        bases.append(basis)
        inverses.append(basis if w == len(fibres) else pinv(matmul(probes.T, basis)))
    return coarsened(TuckerTensor(multiply_all(cotangent.core, inverses), bases), is_coarse)


def coarsened(x: TuckerTensor, is_coarse: jax.Array) -> TuckerTensor:
    """`x`, or if it is to be coarse, `x` without the spare columns of each mode that has been cut."""
    core = x.core
    for mode, (n, w) in enumerate(zip(x.shape, x.rank, strict=True)):
        if w < n:
            core = jnp.where(is_coarse & along(jnp.arange(w) >= w - SPARE, mode, x.ndim), 0, core)
    return x.replace(core=core)
