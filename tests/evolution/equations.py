"""Small equations for the tests of `evolve`, and a dense integrator to compare with."""

import numpy as np
import reference as ref
from scipy.integrate import solve_ivp

import jaxtucker as jt


def second_differences(n):
    return (n + 1) ** 2 * (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1))


def bump(shape, centre):
    factors = [np.exp(-((np.linspace(-3, 3, n)[:, None] - centre) ** 2)) for n in shape]
    return jt.TuckerTensor(np.ones((1,) * len(shape)), factors)


def dense(x):
    return ref.dense(np.asarray(x.core), list(map(np.asarray, x.factors)))


def applied(matrices, a):
    """The Kronecker sum of the matrices, applied to an array."""
    return sum(ref.multiply(a, m, k) for k, m in enumerate(matrices))


def reference(field, start, times, matrices=()):
    def slope(t, flat):
        a = flat.reshape(start.shape)
        return (field(t, a) + applied(matrices, a)).ravel()

    found = solve_ivp(slope, times[[0, -1]], start.ravel(), "DOP853", times, rtol=1e-10, atol=1e-13)
    return found.y.T.reshape(-1, *start.shape)


def error(found, exact):
    found, exact = (dense(a) if isinstance(a, jt.TuckerTensor) else np.asarray(a) for a in (found, exact))
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def worst_error(path, exact):
    return max(error(path[i], a) for i, a in enumerate(exact) if a.any())
