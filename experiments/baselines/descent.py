"""Riemannian gradient descent and conjugate gradients, on a geometry that a subclass supplies."""

import abc
from typing import Any

import jax
import jax.numpy as jnp

import jaxtucker as jt
from experiments.baselines.driver import Baseline, Iterate
from jaxtucker._pytree import select
from jaxtucker.tensor.modes import divide

SHRINK, SUFFICIENT_DECREASE, MAX_TRIALS = 0.5, 1e-4, 60


def combine(a: Any, u: Any, b: Any, v: Any) -> Any:
    """a u + b v, for two lists of arrays."""
    return jax.tree.map(lambda x, y: a * x + b * y, u, v)


def dot(u: Any, v: Any) -> jax.Array:
    """The Euclidean inner product of two lists of arrays."""
    return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.vdot, u, v))).sum()


class GradientDescent(Baseline):
    """Armijo backtracking from the step that is exact on the tangent line (section 7.1).

    A point and a tangent vector are lists of arrays of the same shapes.
    """

    @abc.abstractmethod
    def gradient(self, point: Any, partials: Any) -> Any:
        """The Riemannian gradient, from the Euclidean partial derivatives."""

    def retract(self, point: Any, v: Any, size: jax.Array) -> Any:
        return combine(1, point, size, v)

    def step(self, obs: jt.Observations, state: Iterate) -> Iterate:
        def residual(point: Any) -> jax.Array:
            return obs.entries(self.tensor(point)) - obs.values

        r, derivative = jax.linearize(residual, state.point)
        (partials,) = jax.linear_transpose(derivative, state.point)(r)
        v, memory = self.direction(state, partials)
        value, slope = r @ r / 2, dot(partials, v)
        first = divide(-slope, jnp.sum(derivative(v) ** 2))

        def attempt(trial: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            size = first * SHRINK ** trial[0]
            point = self.retract(state.point, v, size)
            accepted = jnp.sum(residual(point) ** 2) / 2 <= value + SUFFICIENT_DECREASE * size * slope
            return trial[0] + 1, accepted, point

        _, accepted, point = jax.lax.while_loop(
            lambda trial: ~trial[1] & (trial[0] < MAX_TRIALS), attempt, (0, jnp.array(False), state.point)
        )
        return Iterate(select(accepted, point, state.point), memory)

    def direction(self, state: Iterate, partials: Any) -> tuple[Any, Any]:
        """The direction to search, and what to remember."""
        return jax.tree.map(jnp.negative, self.gradient(state.point, partials)), None


class ConjugateGradients(GradientDescent):
    """The rule of Polak and Ribière, restarted where β is negative or the direction does not descend."""

    @abc.abstractmethod
    def transport(self, old: Any, new: Any, v: Any) -> Any:
        """Carry a tangent vector from `old` to `new`."""

    def init(self, x0: jt.TuckerTensor) -> Iterate:
        point = self.convert(x0)
        zero = jax.tree.map(jnp.zeros_like, point)
        return Iterate(point, (point, zero, zero, jnp.zeros((), x0.dtype)))

    def direction(self, state: Iterate, partials: Any) -> tuple[Any, Any]:
        old, old_gradient, old_direction, old_square = state.memory
        gradient = self.gradient(state.point, partials)
        carried = self.transport(old, state.point, old_direction)
        # In any metric, the inner product of the gradient with a tangent vector v is dot(partials, v).
        square = dot(partials, gradient)
        beta = divide(square - dot(partials, self.transport(old, state.point, old_gradient)), old_square)
        beta = jnp.where((beta > 0) & (beta * dot(partials, carried) < square), beta, 0)
        v = combine(-1, gradient, beta, carried)
        return v, (state.point, gradient, v, square)
