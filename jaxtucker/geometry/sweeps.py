"""Spare columns chosen from the tensor that is projected, where Algorithm 1 draws them at random.

With the other modes fixed, the best Ũₖ,₁ is the leading left singular vectors of
(I − UₖUₖᵀ) B (I − P). Here B = (A ×_{j≠k} Sⱼᵀ)₍ₖ₎, and P projects onto the row space of G₍ₖ₎.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxtucker._pytree import select
from jaxtucker.geometry.point import Point, leading, restrict, with_spare
from jaxtucker.geometry.projection import outside, project
from jaxtucker.tensor.checks import others
from jaxtucker.tensor.decompositions import leading_vectors
from jaxtucker.tensor.modes import divide, fold, matmul, unfold
from jaxtucker.tensor.tucker import TuckerTensor

Partials = Callable[[TuckerTensor], TuckerTensor]


def beyond_rows(point: Point, matrix: jax.Array, mode: int) -> jax.Array:
    """`matrix` (I − P)."""
    rows = divide(unfold(point.tensor.core, mode), point.singular_values[mode][:, None])
    return matrix - matmul(matmul(matrix, rows.T), rows)


def new_rows(point: Point, core: jax.Array, mode: int) -> jax.Array:
    """Ũₖ,₁ᵀ B (I − P), from `core` = A ×ₖ Sₖᵀ: what only a higher rank in `mode` can reach."""
    active = leading(core.shape, point.rank)[mode]
    return jnp.where(active[:, None], 0, beyond_rows(point, unfold(core, mode), mode))


def sweep(point: Point, partials: Partials) -> Point:
    """Give each mode in turn its best spare columns. `partials` is the gradient of Y ↦ ⟨A, Y⟩."""
    for mode in range(point.tensor.ndim):
        x = point.tensor
        columns = others(x.rank, mode)
        # With an identity as the unfolded core, the partial for this mode's factor is B itself.
        factors = [jnp.zeros((len(u), columns), x.dtype) if k == mode else u for k, u in enumerate(x.factors)]
        b = partials(TuckerTensor(fold(jnp.eye(columns, dtype=x.dtype), mode, x.rank), factors)).factors[mode]
        b = outside(x.factors[mode], leading(x.rank, point.rank)[mode], beyond_rows(point, b, mode))
        best = jnp.roll(leading_vectors(b, x.rank[mode]), point.rank[mode], axis=1)
        point = with_spare(point, list(x.with_factor(mode, best).factors))
    return point


def follow_gradient(
    point: Point, gradient: Partials, rounds: jax.Array | int, step: jax.Array
) -> tuple[Point, TuckerTensor]:
    """Turn the spare columns towards ∇f by subspace iteration, and return ∇f's partials in them.

    An objective offers only its `gradient`, at tensors of the bound's width. But once a small
    multiple of `new_rows` is added to the core, the partials for the spare columns are a multiple
    of B (I − P) BᵀŨₖ,₁: a power step, for all modes at once. A round takes two gradients. The best
    round is returned, and with no round, the partials at `point`.

    Args:
        point: The point, with the spare columns to start from.
        gradient: `jax.grad` of the objective.
        rounds: The number of power steps.
        step: A step size that suits the objective. It sets the size of the addition.
    """
    x = point.tensor

    def measure(current: Point, partials: TuckerTensor, best: tuple) -> tuple:
        norm = project(current, partials, point.bound).norm()
        best = select(~(norm <= best[2]), (current, partials, norm), best)
        new = partials.core - restrict(partials.core, point.rank)
        for mode in range(x.ndim):
            # This leaves out what the tangent space holds, which lies in one mode's rows at a time.
            spare = ~leading(x.rank, point.rank)[mode]
            rows = unfold(new, mode)
            new = fold(jnp.where(spare[:, None], beyond_rows(point, rows, mode), rows), mode, x.rank)
        return current, -1e-3 * step * new, best

    def turn(current: Point, partials: TuckerTensor, best: tuple) -> tuple:
        # A trace of the old columns keeps them generic where the gradient has too low a rank.
        candidates = []
        for active, u, b in zip(
            leading(x.rank, point.rank), current.tensor.factors, partials.factors, strict=True
        ):
            b = jnp.where(active[None, :], 0, b)
            candidates.append(divide(b, jnp.abs(b).max()) + jnp.finfo(x.dtype).eps ** 0.5 * u)
        return with_spare(current, candidates), jnp.zeros_like(x.core), best

    def half_round(i: jax.Array, carry: tuple) -> tuple:
        current, addition, best = carry
        partials = gradient(current.tensor.replace(core=x.core + addition))
        return jax.lax.cond(i % 2 == 0, measure, turn, current, partials, best)

    start = (point, jnp.zeros_like(x.core), (point, x, jnp.array(-1, x.dtype)))
    return jax.lax.fori_loop(0, 2 * rounds + 1, half_round, start)[2][:2]
