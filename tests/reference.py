"""The paper's formulas on dense NumPy arrays. Nothing here uses the library."""

import numpy as np


def assert_close(actual, expected, tol=1e-10):
    """Equal shapes, and equal entries up to `tol` times the largest."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * np.abs(expected).max(), equal_nan=False)


def unfold(a, k):
    return np.moveaxis(a, k, 0).reshape(a.shape[k], -1)


def multiply(a, matrix, k):
    """A ×ₖ M."""
    return np.moveaxis(np.tensordot(matrix, a, (1, k)), 0, k)


def dense(core, factors, skip=None):
    """G ×ₖ Uₖ over all modes but `skip`."""
    a = np.asarray(core)
    for k, u in enumerate(factors):
        a = a if k == skip else multiply(a, np.asarray(u), k)
    return a


def normal(rng, shape, dtype=float):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else real


def random_parts(rng, shape, rank, dtype=float):
    """A core, and factors that are far from orthonormal."""
    return normal(rng, rank, dtype), [normal(rng, size, dtype) for size in zip(shape, rank, strict=True)]


def diagonal_parts(rng, shape, values, dtype=float):
    """A tensor with these singular values in every mode."""
    core = np.zeros((len(values),) * len(shape), dtype)
    core[(np.arange(len(values)),) * len(shape)] = values
    return core, orthonormal_parts(rng, shape, core.shape, dtype)[1]


def orthonormal_parts(rng, shape, rank, dtype=float):
    core, factors = random_parts(rng, shape, rank, dtype)
    return core, [np.linalg.qr(u)[0] for u in factors]


def pad(core, factors, width):
    """The same tensor with a core of shape `width`."""
    extra = [(0, w - r) for w, r in zip(width, core.shape, strict=True)]
    return np.pad(core, extra), [np.pad(u, [(0, 0), e]) for u, e in zip(factors, extra, strict=True)]


def random_indices(rng, shape, count):
    """Distinct positions, in no order."""
    return np.stack(np.unravel_index(rng.choice(np.prod(shape), count, replace=False), shape), axis=1)


def singular_values(a, k):
    return np.linalg.svd(unfold(np.asarray(a), k), compute_uv=False)


def tucker_rank(a, tol=1e-10):
    values = [singular_values(a, k) for k in range(a.ndim)]
    return tuple(int(np.sum(s > tol * s[0])) for s in values)


def leading(matrix, count):
    return np.linalg.svd(matrix, full_matrices=count > min(matrix.shape))[0][:, :count]


def decompose(x):
    """The core and orthonormal factors of `x`, at its exact rank."""
    factors = [leading(unfold(x, k), r) for k, r in enumerate(tucker_rank(x))]
    return dense(x, [u.conj().T for u in factors]), factors


def hosvd(a, rank):
    """P^HO: the best approximation in each mode in turn."""
    for k, r in enumerate(rank):
        u = leading(unfold(a, k), r)
        a = multiply(a, u @ u.conj().T, k)
    return a


def core_term(a, bases):
    """A ×ₖ P_{Sₖ}."""
    return dense(a, [s @ s.conj().T for s in bases])


def factor_term(x, a, k, basis):
    """G ×ₖ (P⊥ (A ×_{j≠k} Uⱼᵀ)₍ₖ₎ G₍ₖ₎†) ×_{j≠k} Uⱼ, where P⊥ removes the span of `basis`."""
    core, factors = decompose(x)
    w = unfold(dense(a, [u.conj().T for u in factors], skip=k), k) @ np.linalg.pinv(unfold(core, k))
    factors[k] = w - basis @ (basis.conj().T @ w)
    return dense(core, factors)


def project_cone(x, a, bases):
    """The approximate projection P̃ for Sₖ = [Uₖ Ũₖ,₁] in `bases`."""
    return core_term(a, bases) + sum(factor_term(x, a, k, s) for k, s in enumerate(bases))


def project_tangent(x, a):
    return project_cone(x, a, decompose(x)[1])


def project_tangent_by_least_squares(x, a):
    """The same from the definition: onto the span of the derivatives of (G, U₁, …) ↦ X."""
    core, factors = decompose(x)
    columns = [dense(e.reshape(core.shape), factors) for e in np.eye(core.size)]
    for k, u in enumerate(factors):
        columns += [
            dense(core, [*factors[:k], e.reshape(u.shape), *factors[k + 1 :]]) for e in np.eye(u.size)
        ]
    jacobian = np.reshape(columns, (len(columns), -1)).T
    return (jacobian @ np.linalg.lstsq(jacobian, a.ravel(), rcond=1e-10)[0]).reshape(a.shape)


def partial_projections(x, a, bases):
    """P̃₀, …, P̃_d of section 5.1."""
    return [core_term(a, bases)] + [factor_term(x, a, k, u) for k, u in enumerate(decompose(x)[1])]


def project_cone_exactly(x, a, k, bound):
    """The metric projection where only mode `k` is below its `bound`.

    What the tangent space leaves of A ×_{j≠k} P_{Uⱼ} is truncated to the spare rank, in mode `k`.
    """
    factors, tangent = decompose(x)[1], project_tangent(x, a)
    rest = dense(a - tangent, [u @ u.T for u in factors], skip=k)
    spare = leading(unfold(rest, k), bound - factors[k].shape[1])
    return tangent + multiply(rest, spare @ spare.T, k)


def project_matrix_cone(x, a, bound):
    """Section 2.1: the tangent part, plus the best approximation of the rest in the spare rank."""
    rank = np.linalg.matrix_rank(x, tol=1e-10)
    u, v = leading(x, rank), leading(x.T, rank)
    normal = (np.eye(len(u)) - u @ u.T) @ a @ (np.eye(len(v)) - v @ v.T)
    spare = leading(normal, bound - rank)
    return a - normal + spare @ spare.T @ normal


def entries(core, factors, indices):
    """X at `indices`, also where X is too large to form."""
    return np.sum(_all_but(core, factors, indices, 0) * factors[0][indices[:, 0]], axis=1)


def entries_gradient(core, factors, indices, weights):
    """The gradient of Σₑ weightsₑ Xₑ, as [core, *factors]."""
    first = factors[0][indices[:, 0]] * weights[:, None]
    result = [(first.T @ _kronecker_rows(factors, indices, 0)).reshape(core.shape)]
    for k, u in enumerate(factors):
        result.append(np.zeros(u.shape, result[0].dtype))
        np.add.at(result[-1], indices[:, k], weights[:, None] * _all_but(core, factors, indices, k))
    return result


def _kronecker_rows(factors, indices, skip):
    rows = np.ones((len(indices), 1))
    for k, u in enumerate(factors):
        if k != skip:
            rows = np.einsum("ma,mb->mab", rows, u[indices[:, k]]).reshape(len(indices), -1)
    return rows


def _all_but(core, factors, indices, k):
    return _kronecker_rows(factors, indices, k) @ unfold(core, k).T
