"""CP-AltMin: Guan, Dong, Gao, Absil and Glineur, "Alternating minimization algorithms for graph
regularized tensor completion" (2020), with no graph.

It minimizes ½‖P_Ω(X − A)‖² + ½ λ Σₖ ‖Uₖ‖² over one factor at a time. Without a graph the rows of
a factor are independent, so each is solved for exactly.
"""

import functools
import operator

import jax
import jax.numpy as jnp

import jaxtucker as jt
from experiments.baselines.driver import Baseline, Iterate
from jaxtucker._pytree import static
from jaxtucker.tensor.modes import khatri_rao, unfold

Arrays = list[jax.Array]


class CPAltMin(Baseline):
    """Alternating ridge regressions. `ridge` is λ, which keeps rows with few entries solvable."""

    rank: int = static()
    ridge: float = 1e-12

    def convert(self, x0: jt.TuckerTensor) -> Arrays:
        """CP-ALS, on the core alone."""

        def sweep(_: int, small: Arrays) -> Arrays:
            for k in range(x0.ndim):
                design = khatri_rao([u.T for j, u in enumerate(small) if j != k])
                gram = design @ design.T + 1e-9 * jnp.sum(design**2) * jnp.eye(self.rank)
                small[k] = jnp.linalg.solve(gram, design @ unfold(x0.core, k).T).T
            return small

        draws = jax.random.normal(jax.random.key(0), (x0.ndim, max(x0.rank), self.rank), x0.dtype)
        small = jax.lax.fori_loop(0, 25, sweep, [draws[k, :r] for k, r in enumerate(x0.rank)])
        return [u @ c for u, c in zip(x0.factors, small, strict=True)]

    def tensor(self, point: Arrays) -> jt.TuckerTensor:
        diagonal = (jnp.arange(self.rank),) * len(point)
        return jt.TuckerTensor(
            jnp.zeros((self.rank,) * len(point), point[0].dtype).at[diagonal].set(1), point
        )

    def step(self, obs: jt.Observations, state: Iterate) -> Iterate:
        factors = list(state.point)
        for k in range(len(factors)):
            factors[k] = self._best_factor(obs, factors, k)
        return Iterate(factors)

    def _best_factor(self, obs: jt.Observations, factors: Arrays, k: int) -> jax.Array:
        rows = [u[obs.indices[:, j]] for j, u in enumerate(factors) if j != k]
        design = functools.reduce(operator.mul, rows)

        def against(column: jax.Array) -> jax.Array:
            return jax.ops.segment_sum(design * column[:, None], obs.indices[:, k], obs.shape[k])

        # One column at a time, so that no entry holds a matrix.
        grams = jax.lax.map(against, design.T).swapaxes(0, 1) + self.ridge * jnp.eye(self.rank)[None]
        return jnp.linalg.solve(grams, against(obs.values)[..., None])[..., 0]
