"""The steps for one setting of the penalties, as two programs: the start and the loop.

A completion solves hundreds of small problems of one form, and held-out entries judge each result. So it
needs neither the history nor the verdict of `minimize`, and gains by staying on the device.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker.driver.status import Status
from jaxtucker.objectives.base import Objective
from jaxtucker.programs.stage import hot_stage, shapes_of
from jaxtucker.sampling.sharding import on_devices
from jaxtucker.solvers.base import staged
from jaxtucker.solvers.rcg import RCG
from jaxtucker.solvers.state import State
from jaxtucker.tensor.tucker import TuckerTensor

# Each fit starts from the last one, so it needs few steps.
_MOST_STEPS = 25


class _RepeatedRCG(RCG):
    """Its one step is those of `RCG`, until they change the objective by less than the share `tolerance`."""

    tolerance: float = 0.0

    def refresh(self, f: Any, state: State) -> State:
        """Keep the state. Its data are those that `RCG` began with, so no gradient need be compiled again."""
        return state

    @staged
    def step(self, f: Any, state: State) -> State:
        def goes_on(carry: tuple[State, jax.Array]) -> jax.Array:
            state, before = carry
            gains = (before - state.value >= self.tolerance * before) | ~state.may_stop
            return gains & (state.status == Status.RUNNING) & (state.steps <= _MOST_STEPS)

        def advance(carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
            return RCG.step(self, f, carry[0]), carry[0].value

        return jax.lax.while_loop(goes_on, advance, (state, jnp.full_like(state.value, jnp.inf)))[0]


def descended(f: Objective, start: TuckerTensor, tolerance: float) -> TuckerTensor:
    """Return the tensor after a few steps of conjugate gradients from `start`."""
    solver = _RepeatedRCG(tolerance, preconditioner="diagonal")
    with on_devices(f, start) as start:
        # After a rehearsal with shapes, the first program compiles while the second is traced.
        _continued(solver, f, _begun(f, shapes_of(start)))
        return _continued(solver, f, _begun(f, start))


@hot_stage
def _begun(f: Objective, start: TuckerTensor) -> State:
    return RCG().init(f, start)


@hot_stage
def _continued(solver: RCG, f: Objective, state: State) -> TuckerTensor:
    return solver.step(f, state).tensor
