"""Solve −Δu = 1/(1 + x + y + z) in the unit cube, at the rank that a tolerance needs."""

import jax
import numpy as np
import scipy.fft
import scipy.sparse

import jaxtucker as jt


def laplacian(n: int) -> jt.KroneckerSum:
    """−Δ by second differences on n³ inner points, with u = 0 on the boundary."""
    second = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return jt.KroneckerSum([(n + 1) ** 2 * second] * 3)


def right_side(n: int) -> np.ndarray:
    t = np.arange(1, n + 1) / (n + 1)
    return 1 / (1 + t[:, None, None] + t[:, None] + t)


def exact_solution(b: np.ndarray) -> np.ndarray:
    """That of the discrete equation, by the sine transform."""
    n = len(b)
    values = (2 * (n + 1) * np.sin(np.pi * np.arange(1, n + 1) / (2 * (n + 1)))) ** 2
    return scipy.fft.idstn(scipy.fft.dstn(b, 1) / (values[:, None, None] + values[:, None] + values), 1)


def run(n: int = 256, rtol: float = 1e-6, max_rank: int = 24) -> dict:
    """Start at rank 1, and compare with the exact solution."""
    operator, b = laplacian(n), right_side(n)
    start = jt.random_tucker(jax.random.key(0), b.shape, 1)
    solver = jt.TRAM(rtol=rtol, preconditioner=operator.preconditioner())
    energy = operator.energy(jt.hosvd(b, 10))
    solution, exact = jt.minimize(energy, start, solver, max_rank=max_rank), exact_solution(b)
    return {
        "rank": solution.rank.tolist(),
        "steps": int(solution.steps),
        "status": solution.status,
        "converged": bool(solution.success),
        "error": float(np.linalg.norm(solution.tensor.to_dense() - exact) / np.linalg.norm(exact)),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for tolerance in (1e-3, 1e-6):
        print(tolerance, run(rtol=tolerance))
