"""Dropping a tensor's weakest components, with the exact norm of what is dropped."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.evolution.terms import Terms, projected
from jaxtucker.geometry.point import restrict
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.modes import divide, matmul, safe_norm, unfold
from jaxtucker.tensor.truncation import truncate
from jaxtucker.tensor.tucker import TuckerTensor


@stage
def ordered(x: TuckerTensor) -> TuckerTensor:
    """The HOSVD of a tensor with orthonormal factors, at the same width."""
    factors = list(map(matmul, x.factors, truncate(x.core, x.rank).factors))
    return TuckerTensor(projected(Terms(x.core[None], x.factors), factors)[0], factors)


def trimmed(x: TuckerTensor, most: jax.Array, bound: Shape | None = None) -> tuple[TuckerTensor, Any, Any]:
    """An `ordered` tensor less a part of norm at `most`, its rank, and that norm. A `bound` comes first."""
    size, ranks = safe_norm(x.core), []
    shares = jnp.abs(divide(x.core, size)) ** 2
    for mode, cap in enumerate(bound or x.rank):
        tails = jnp.cumsum(unfold(shares, mode).sum(axis=1)[::-1])
        ranks.append(jnp.clip(jnp.sum(tails > (most / size) ** 2 / x.ndim, dtype=jnp.int32), 1, cap))
    core = restrict(x.core, rank := jnp.stack(ranks))
    return x.replace(core=core), jnp.where(size == 0, 0, rank), safe_norm(x.core - core)
