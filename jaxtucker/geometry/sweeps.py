"""Spare columns chosen from the tensor that is projected, where Algorithm 1 draws them at random.

With the other modes fixed, the best Ũₖ,₁ is the leading left singular vectors of
(I − UₖUₖᴴ) B (I − P). Here B = (A ×_{j≠k} Sⱼᴴ)₍ₖ₎, and P projects onto the row space of G₍ₖ₎.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxtucker._pytree import select
from jaxtucker.geometry.point import Point, leading, restrict, with_spare
from jaxtucker.geometry.projection import outside, project
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor.checks import others
from jaxtucker.tensor.modes import adjoint, divide, fold, gather, khatri_rao, matmul, times, unfold
from jaxtucker.tensor.subspaces import inverse_gram, leading_vectors
from jaxtucker.tensor.tucker import TuckerTensor, contract

Partials = Callable[[TuckerTensor], TuckerTensor]

# The most elements in the Kronecker products of one chunk of entries.
_CHUNK = 2**20


def beyond_rows(point: Point, matrix: jax.Array, mode: int) -> jax.Array:
    """`matrix` (I − P)."""
    rows = point.rows(mode)
    return matrix - matmul(matmul(matmul(matrix, adjoint(rows)), inverse_gram(rows)), rows)


def new_rows(point: Point, core: jax.Array, mode: int) -> jax.Array:
    """Ũₖ,₁ᴴ B (I − P), from `core` = A ×ₖ Sₖᴴ: what only a higher rank in `mode` can reach."""
    active = leading(core.shape, point.rank)[mode]
    return jnp.where(active[:, None], 0, beyond_rows(point, unfold(core, mode), mode))


def sweep(point: Point, a: TuckerTensor | Observations | jax.Array) -> Point:
    """Give each mode in turn its best spare columns for projecting `a`."""
    for mode in range(point.tensor.ndim):
        x, rank = point.tensor, point.rank[mode]
        b = (
            _sparse_unfolding(a, x, mode)
            if isinstance(a, Observations)
            else unfold(contract(a, x.factors, mode), mode)
        )
        b = outside(x.factors[mode], leading(x.rank, point.rank)[mode], beyond_rows(point, b, mode))
        best = jnp.roll(leading_vectors(b, x.rank[mode], x.rank[mode] - rank), rank, axis=1)
        point = with_spare(point, list(x.with_factor(mode, best).factors))
    return point


def _sparse_unfolding(obs: Observations, x: TuckerTensor, mode: int) -> jax.Array:
    """B for observed entries."""
    values = (obs.values if obs.weights is None else times(obs.values, obs.weights)).astype(x.dtype)
    columns = others(x.rank, mode)
    chunks = min(-(-len(values) * columns // _CHUNK), len(values))
    padding = -len(values) % chunks

    @jax.checkpoint
    def add(total: jax.Array, part: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        index, value = part
        rows = khatri_rao([gather(u, index[:, k]).conj() for k, u in enumerate(x.factors) if k != mode])
        return total.at[index[:, mode]].add(value[:, None] * rows), None

    indices = jnp.pad(obs.indices, ((0, padding), (0, 0))).reshape(chunks, -1, x.ndim)
    parts = indices, jnp.pad(values, (0, padding)).reshape(chunks, -1)
    return jax.lax.scan(add, jnp.zeros((x.shape[mode], columns), x.dtype), parts)[0]


def follow_gradient(
    point: Point, gradient: Partials, rounds: jax.Array | int, step: jax.Array
) -> tuple[Point, TuckerTensor]:
    """Turn the spare columns towards ∇f by subspace iteration, and return ∇f's partials in them.

    An objective offers only its `gradient`, at tensors of the bound's width. But once a small
    multiple of `new_rows` is added to the core, the partials for the spare columns are a multiple
    of B (I − P) BᴴŨₖ,₁: a power step, for all modes at once. A round takes two gradients. The best
    round is returned, and with no round, the partials at `point`.

    Args:
        point: The point, with the spare columns to start from.
        gradient: The partials of ∇f at a tensor.
        rounds: The number of power steps.
        step: A step size that suits the objective. It sets the size of the addition.
    """
    x = point.tensor

    def measure(current: Point, partials: TuckerTensor, best: tuple) -> tuple:
        norm = project(current, partials, point.bound)._length()
        best = select(~(norm <= best[2]), (current, partials, norm), best)
        new = partials.core - restrict(partials.core, point.rank)
        for mode in range(x.ndim):
            # This leaves out what the tangent space holds, which lies in one mode's rows at a time.
            spare = ~leading(x.rank, point.rank)[mode]
            rows = unfold(new, mode)
            new = fold(jnp.where(spare[:, None], beyond_rows(point, rows, mode), rows), mode, x.rank)
        return current, times(new, -1e-3 * step), best

    def turn(current: Point, partials: TuckerTensor, best: tuple) -> tuple:
        # A trace of the old columns keeps them generic where the gradient has too low a rank.
        candidates = []
        for active, u, b in zip(
            leading(x.rank, point.rank), current.tensor.factors, partials.factors, strict=True
        ):
            b = jnp.where(active[None, :], 0, b)
            candidates.append(divide(b, jnp.abs(b).max()) + float(jnp.finfo(x.dtype).eps) ** 0.5 * u)
        return with_spare(current, candidates), jnp.zeros_like(x.core), best

    def half_round(i: jax.Array, carry: tuple) -> tuple:
        current, addition, best = carry
        partials = gradient(current.tensor.replace(core=x.core + addition))
        return jax.lax.cond(i % 2 == 0, measure, turn, current, partials, best)

    start = (point, jnp.zeros_like(x.core), (point, x, -jnp.ones_like(point.norm())))
    return jax.lax.fori_loop(0, 2 * rounds + 1, half_round, start)[2][:2]
