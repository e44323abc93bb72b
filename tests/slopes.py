"""Derivatives held against finite differences, for real and complex pytrees."""

import jax
import jax.numpy as jnp
import numpy as np
from reference import normal


def slope_check(function):
    """A check of both modes of differentiation of `function`, which returns an array. It compiles once.

    The check takes the arguments and perhaps a direction, and returns the function's value.
    """

    @jax.jit
    def measure(at, along, weights):
        value, forward = jax.jvp(lambda args: function(*args), (at,), (along,))
        pulled = jax.vjp(lambda args: function(*args), at)[1](weights)[0]
        reverse = sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b).real, pulled, along)))
        return value, forward, reverse

    def check(*at, along=None, step=1e-6, tol=1e-6):
        rng = np.random.default_rng(1)
        at = jax.tree.map(np.asarray, at)
        along = along or jax.tree.map(lambda a: np.asarray(normal(rng, a.shape, a.dtype)), at)
        like = jax.eval_shape(function, *at)
        weights = np.asarray(normal(rng, like.shape, like.dtype))

        def moved(t):
            return measure(jax.tree.map(lambda a, b: np.asarray(a + t * b), at, along), along, weights)

        value, forward, reverse = map(np.asarray, moved(0))
        expected = (np.asarray(moved(step)[0]) - np.asarray(moved(-step)[0])) / (2 * step)
        size = np.linalg.norm(expected)
        assert np.linalg.norm(forward - expected) < tol * size
        assert abs(reverse - np.sum(weights * expected).real) < 10 * tol * size
        return value

    return check
