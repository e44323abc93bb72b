"""The field of the adjoint equation: DFᵀ Λ, and the rates at which the gradient in the parameters grows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree
from jaxtucker.evolution.equation import gradient_taps, gradient_width
from jaxtucker.evolution.method import Slopes
from jaxtucker.evolution.replay import Replay
from jaxtucker.evolution.stepper import Stepper
from jaxtucker.evolution.taps import pairing, recovered
from jaxtucker.evolution.terms import Terms
from jaxtucker.evolution.variation import Equation
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.modes import magnitude, times
from jaxtucker.tensor.tucker import widen


class Pullback(Pytree):
    """The `Field` of Λ, whose memory is a `Replay` of the state with the stepper `forward`."""

    equation: Equation
    units: list[jax.Array]
    forward: Stepper

    @property
    def is_rounded(self) -> bool:
        return True

    def prepared(self, time: Any, memory: Replay) -> Replay:
        return memory.at(self.forward, _reversed(self.forward.control.span, time))

    def slopes(self, time: Any, tensors: Any, is_coarse: Any, memory: Replay) -> tuple[Slopes, Replay]:
        return _pulled_back(
            self.equation, self.units, memory.time, memory.tensors, tensors, is_coarse
        ), memory


@stage
def _reversed(span: jax.Array, time: jax.Array) -> jax.Array:
    return jnp.maximum(span - time, 0)


@stage
def _pulled_back(
    equation: Equation, units: Any, time: Any, xs: Any, gradients: Any, is_coarse: Any
) -> Slopes:
    xs = tuple(widen(x, g.rank) for x, g in zip(xs, gradients, strict=True))
    # The cotangents of a tap are as tiny as it is, so at any other scale they could underflow.
    scale, taps = magnitude(jnp.stack([jnp.abs(g.core).max() for g in gradients])), gradient_taps(xs)

    def paired(change: jax.Array, taps: Any) -> jax.Array:
        values = list(map(jnp.add, equation.values, unraveled(change, equation.values, units)))
        fields = zip(gradients, equation(values, time, is_coarse, xs, taps), strict=True)
        pairs = (pairing(g.replace(core=times(g.core, 1 / scale)), [*a, *b, *c]) for g, (a, b, c) in fields)
        return sum(pairs, jnp.zeros_like(time))

    rates, sketches = jax.grad(paired, (0, 1))(jnp.zeros(real_count(equation.values), time.dtype), taps)
    found = (
        recovered(tap, sketch, gradient_width(x), is_coarse)
        for tap, sketch, x in zip(taps, sketches, xs, strict=True)
    )
    return Slopes(tuple((Terms.of(g.replace(core=times(g.core, scale))),) for g in found), scale * rates)


def real_count(values: list[jax.Array]) -> int:
    """The number of real numbers in the values."""
    return sum(jnp.size(a) * (1 + jnp.iscomplexobj(a)) for a in values)


def unraveled(flat: jax.Array, values: list[jax.Array], units: list[Any]) -> list[jax.Array]:
    """Arrays like the values, from real numbers that count in `units`."""
    pieces = jnp.split(flat, np.cumsum([real_count([a]) for a in values])[:-1])
    scaled = (piece * unit for piece, unit in zip(pieces, units, strict=True))
    return [
        (jax.lax.complex(*z.reshape(2, -1)) if jnp.iscomplexobj(a) else z).reshape(a.shape).astype(a.dtype)
        for z, a in zip(scaled, values, strict=True)
    ]
