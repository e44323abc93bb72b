"""Several Tucker tensors in one set of factors, so that their linear combinations cost nothing.

To take in more, new factors are found from random fibres of all of them (a randomized range finder).
The core of the exact sum, whose ranks would add, is never formed.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import adjoint, einsum, khatri_rao, matmul, multiply_all, safe_norm
from jaxtucker.tensor.random import scattered
from jaxtucker.tensor.subspaces import leading_vectors
from jaxtucker.tensor.tucker import TuckerTensor, balanced, leading_block, widen

# Fibres beyond the width of a factor, and further ones that only measure what the factor misses.
_OVERSAMPLING, _CHECKS = 10, 6


class Terms(Pytree):
    """Tensors that share their `factors`. The first axis of `cores` counts them."""

    cores: jax.Array
    factors: tuple[jax.Array, ...]

    @classmethod
    def of(cls, x: TuckerTensor) -> "Terms":
        """One tensor."""
        x = balanced(x)
        return cls(x.core[None], x.factors)

    def term(self, number: int) -> TuckerTensor:
        """One of the tensors."""
        return TuckerTensor(self.cores[number], self.factors)

    def combination(self, weights: jax.Array) -> TuckerTensor:
        """The weighted sum of the tensors."""
        return TuckerTensor(einsum("m,m...->...", weights.astype(self.cores.dtype), self.cores), self.factors)

    def mixed(self, weights: jax.Array) -> "Terms":
        """One combination for each row of `weights`."""
        return self.replace(cores=einsum("lm,m...->l...", weights.astype(self.cores.dtype), self.cores))

    def resized(self, width: Shape) -> "Terms":
        """With the factors cut or padded to `width`."""
        cores = jax.vmap(
            lambda core: leading_block(widen(TuckerTensor(core, self.factors), width), width).core
        )
        return Terms(cores(self.cores), leading_block(widen(self.term(0), width), width).factors)


def with_added(terms: Terms, new: Sequence[tuple[Terms, jax.Array]]) -> tuple[Terms, jax.Array]:
    """`terms` in orthonormal factors of the same widths, and about the norm of what those miss.

    Each of `new` has some tensors, and a matrix with a row for each of `terms`: the multiples added there.
    """
    dtype, width, shape = terms.cores.dtype, terms.cores.shape[1:], [len(u) for u in terms.factors]
    count, real = max(width) + _OVERSAMPLING + _CHECKS, jnp.finfo(dtype).dtype
    noise = scattered(0, [(count, n) for n in (len(terms.cores), *shape)], real)
    mix, *probes = ((z / jnp.sqrt(jnp.mean(z**2))).astype(dtype) for z in noise)
    samples = _fibres(terms, mix, probes)
    for x, weights in new:
        more = _fibres(x, matmul(mix, weights.astype(dtype)), probes)
        samples = [a + b for a, b in zip(samples, more, strict=True)]

    bases, missed = [], jnp.zeros((), real)
    for fibres, w in zip(samples, width, strict=True):
        basis = jnp.eye(w, dtype=dtype) if w == len(fibres) else leading_vectors(fibres[:, _CHECKS:], w)
        checks = fibres[:, :_CHECKS]
        missed = jnp.hypot(missed, safe_norm(checks - matmul(basis, matmul(adjoint(basis), checks))))
        bases.append(basis)

    cores = _projected(terms, bases)
    for x, weights in new:
        cores += x.replace(cores=_projected(x, bases)).mixed(weights).cores
    return Terms(cores, tuple(bases)), jax.lax.stop_gradient(missed) / _CHECKS**0.5


def zeros(count: int, shape: Shape, width: Shape, dtype: jnp.dtype) -> Terms:
    """`count` tensors that are 0."""
    factors = tuple(jnp.eye(n, w, dtype=dtype) for n, w in zip(shape, width, strict=True))
    return Terms(jnp.zeros((count, *width), dtype), factors)


def _projected(terms: Terms, bases: Sequence[jax.Array]) -> jax.Array:
    changes = [matmul(adjoint(q), u) for q, u in zip(bases, terms.factors, strict=True)]
    return jax.vmap(lambda core: multiply_all(core, changes))(terms.cores)


def _fibres(terms: Terms, mix: jax.Array, probes: Sequence[jax.Array]) -> list[jax.Array]:
    """For each mode, columns that are a `mix` of the tensors, contracted with a probe in each other mode."""
    links = [matmul(z, u) for z, u in zip(probes, terms.factors, strict=True)]
    order, fibres = len(links), []
    # Only the first contraction reads the whole cores, so all modes but one share it.
    partial = [
        einsum(
            "sa,a...->s...",
            khatri_rao([mix, links[k]]),
            jax.lax.collapse(terms.cores.swapaxes(1, k + 1), 0, 2),
        )
        for k in (0, 1)
    ]
    for mode, u in enumerate(terms.factors):
        array, modes = (partial[0], range(1, order)) if mode else (partial[1], (0, *range(2, order)))
        for axis, k in reversed(list(enumerate(modes, 1))):
            array = array if k == mode else einsum("s...a,sa->s...", jnp.moveaxis(array, axis, -1), links[k])
        fibres.append(matmul(u, array.T))
    return fibres
