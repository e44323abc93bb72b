"""The completion loss of section 7: f(X) = ½‖P_Ω(X − A)‖²."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.geometry.point import Point
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.objectives.base import Objective, TensorObjective
from jaxtucker.programs.stage import stage
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sharding import with_own_mesh
from jaxtucker.tensor.checks import others
from jaxtucker.tensor.modes import squares, times
from jaxtucker.tensor.tucker import TuckerTensor


class CompletionLoss(TensorObjective):
    """Half the weighted sum of squared errors on the observed entries. Errors are relative to `size`."""

    obs: Observations
    size: jax.Array

    def value(self, x: TuckerTensor) -> jax.Array:
        return self.obs.total(squares(self.obs._residual(x))) / 2

    def diagonal(self, point: Point) -> TangentVector:
        """The share of each slice that is observed, which evens out rows with many and few entries."""
        x, obs = point.tensor, self.obs
        weights = self._weights()
        counts, count = obs.slice_sums(weights), jnp.sum(weights > 0, dtype=weights.dtype)
        # One entry's worth keeps the steps of empty rows finite.
        shares = [(c + c.sum() / count) / float(others(x.shape, k)) for k, c in enumerate(counts)]
        factors = [times(jnp.ones_like(u), s[:, None]) for s, u in zip(shares, x.factors, strict=True)]
        return TangentVector(point, jnp.full(x.rank, shares[0].mean().astype(x.dtype)), tuple(factors))

    def minibatch(self, key: jax.Array, size: int) -> Objective:
        obs = self.obs
        rows = jax.random.randint(key, (size,), 0, len(obs.values))
        weights = len(obs.values) / size * self._weights()[rows]
        return _Minibatch(obs.indices[rows], obs.values[rows], weights)

    def error(self, value: jax.Array) -> jax.Array:
        """The training error ε_Ω."""
        # Squares below the smallest number vanish from the value.
        lost = self.obs.count * jnp.finfo(value.dtype).tiny
        return jnp.sqrt((2 * value + lost) / self.size)

    def _count(self) -> int:
        return self.obs.count

    def _weights(self) -> jax.Array:
        return jnp.ones_like(self.obs.values.real) if self.obs.weights is None else self.obs.weights

    @property
    def dtype(self) -> np.dtype:
        return self.obs.dtype


class _Minibatch(TensorObjective):
    indices: jax.Array
    values: jax.Array
    weights: jax.Array

    def value(self, x: TuckerTensor) -> jax.Array:
        return jnp.sum(self.weights * squares(x.entries(self.indices) - self.values.astype(x.dtype))) / 2


def completion_loss(obs: Observations) -> Objective:
    """f(X) = ½‖P_Ω(X − A)‖², each entry with its weight."""
    if not isinstance(obs, Observations):
        raise TypeError(
            f"expected Observations, not {type(obs).__name__}; see Observations.from_dense and from_coo"
        )
    return CompletionLoss(obs.sorted(), _size(obs))


@with_own_mesh
@stage
def _size(obs: Observations) -> jax.Array:
    """‖P_Ω A‖², or 1 if all values are 0. A square that overflows gives 0, so that no error seems small."""
    size, is_zero = obs.total(squares(obs.values)), obs.total(jnp.abs(obs.values)) == 0
    return jnp.where(is_zero, 1, jnp.where(jnp.isinf(size), 0, size))
