"""TR-RGD: Gao, Peng and Yuan, "Riemannian preconditioned algorithms for tensor completion via
tensor ring decomposition" (2024), with Armijo steps and no penalty.

With the cores unfolded to Wₖ, X₍ₖ₎ = Wₖ W≠ₖᵀ. The metric is Σₖ ⟨ξₖ, ηₖ (W≠ₖᵀ W≠ₖ + δ I)⟩.
"""

import jax.numpy as jnp

import jaxtucker as jt
from experiments.baselines.descent import GradientDescent
from experiments.baselines.ring import Cores, as_tucker, ring_svd
from jaxtucker._pytree import static
from jaxtucker.tensor.modes import fold, multiply_all, unfold


class TRRGD(GradientDescent):
    """Preconditioned gradient descent on the cores. `ranks` is (r₁, …, r_d), and `shift` is δ."""

    ranks: tuple[int, ...] = static()
    shift: float = 1e-10

    def convert(self, x0: jt.TuckerTensor) -> Cores:
        return ring_svd(x0, self.ranks)

    def tensor(self, point: Cores) -> jt.TuckerTensor:
        return as_tucker(point)

    def gradient(self, point: Cores, partials: Cores) -> Cores:
        x, result = as_tucker(point), []
        for k, partial in enumerate(partials):
            grams = [jnp.eye(w.shape[1]) if j == k else w.T @ w for j, w in enumerate(x.factors)]
            metric = unfold(multiply_all(x.core, grams), k) @ unfold(x.core, k).T + self.shift * grams[k]
            result.append(fold(jnp.linalg.solve(metric, unfold(partial, 1).T).T, 1, partial.shape))
        return result
