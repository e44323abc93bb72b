"""Solve −Δu = b in the unit cube on a 1000³ grid, with TRAM choosing the rank."""

import jax
import numpy as np

import jaxtucker as jt


def laplacian(n: int) -> jt.KroneckerSum:
    """−Δ by second differences on n³ inner points, with u = 0 on the boundary."""
    return jt.KroneckerSum([(n + 1) ** 2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))] * 3)


def bumps(n: int) -> jt.TuckerTensor:
    """Three Gaussian bumps, damped to 0 at the boundary. Their sum has rank (3, 3, 3)."""
    t = np.arange(1, n + 1)[:, None] / (n + 1)
    centres = np.array([[0.3, 0.5, 0.7], [0.6, 0.25, 0.8], [0.75, 0.4, 0.2]])
    core = np.zeros((3, 3, 3))
    np.fill_diagonal(core, [1.0, -0.7, 0.5])
    return jt.TuckerTensor(core, [t * (1 - t) * np.exp(-30 * (t - c) ** 2) for c in centres])


def run(n: int = 1000, max_rank: int = 8) -> dict:
    """Recover a known solution from its right-hand side, starting at rank 1."""
    operator, truth = laplacian(n), bumps(n)
    start = jt.random_tucker(jax.random.key(0), truth.shape, 1)
    solver = jt.TRAM(preconditioner=operator.preconditioner())
    solution = jt.minimize(operator.energy(operator(truth)), start, solver, max_rank=max_rank)
    return {
        "rank": solution.rank.tolist(),
        "steps": int(solution.steps),
        "converged": bool(solution.success),
        "error": float((solution.tensor - truth).norm() / truth.norm()),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(run())
