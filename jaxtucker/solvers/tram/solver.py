"""Our TRAM: Gauss-Newton or conjugate gradient steps at a fixed rank, and a review of it every few steps."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import select
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.projection import project
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.objectives.completion import CompletionLoss
from jaxtucker.solvers.base import State, code
from jaxtucker.solvers.line_search import typical_step
from jaxtucker.solvers.newton import forcing, newton_step
from jaxtucker.solvers.rcg import RCG
from jaxtucker.solvers.resume import named_memory
from jaxtucker.solvers.status import Status
from jaxtucker.solvers.tram.paper import PaperTRAM
from jaxtucker.solvers.tram.review import NO_TRIAL, Iterate, Ledger, is_stalled, review
from jaxtucker.solvers.tram.ridge import Ridge, strength
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import divide

_LINEAR_STEPS = 30


class TRAM(RCG, kw_only=True):
    """The Tucker rank-adaptive method: it finds the rank, up to the bound, for any objective.

    This is our form of section 6, which does not depend on the data's scale or mean, moves each
    mode on its own, and takes new directions from the gradient. It gives up components that only
    fit noise, so the objective can rise at a rank decrease. It takes the keywords of
    `LineSearchSolver`. The paper's forms are `TRAM.paper()` and `TRAM.practical()`.

    Attributes:
        significance: How many times stronger than noise a component must be. With 0 every
            component that lowers the objective is kept.
        inner_steps: The number of steps between two reviews of the rank.
        sweeps: The number of power steps that turn new directions towards the gradient.
    """

    significance: float = 1.3
    inner_steps: int = 5
    sweeps: int = 3

    adapts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("significance", self.significance, 0, float("inf"), closed=True)
        check_range("inner_steps", self.inner_steps, 0, float("inf"))
        check_range("sweeps", self.sweeps, 0, float("inf"), closed=True)

    @staticmethod
    def paper(**parameters: Any) -> PaperTRAM:
        """Algorithm 7, with its restart and its check on the objective. See `PaperTRAM`."""
        return PaperTRAM(practical=False, **parameters)

    @staticmethod
    def practical(**parameters: Any) -> PaperTRAM:
        """The flowchart of section 6.6, which the paper's experiments use. See `PaperTRAM`."""
        return PaperTRAM(practical=True, **parameters)

    def _place(self, f: Objective, point: Point, key: jax.Array) -> Point:
        """Shrink a start that is worse than 0 to its best multiple.

        Left large, it would hide where the objective hardly looks, such as between observed entries.
        """

        def look(i: jax.Array, values: jax.Array) -> jax.Array:
            multiple = jnp.where(i < 3, i - 1, best(values)).astype(values.dtype)
            return values.at[i].set(value_of(f, point.tensor * multiple))

        def best(values: jax.Array) -> jax.Array:
            return divide(values[0] - values[2], 2 * (values[0] - 2 * values[1] + values[2]))

        values = jax.lax.fori_loop(0, 4, look, jnp.zeros(4, point.tensor.dtype))
        shrink = (values[1] < values[2]) & (values[3] < values[2])
        multiple = jnp.where(shrink, best(values), 1)
        singular_values = tuple(jnp.abs(multiple) * s for s in point.singular_values)
        return Point(point.tensor * multiple, jnp.where(multiple != 0, point.rank, 0), singular_values)

    def _start(self, f: Objective, state: State) -> State:
        work = super()._start(f, state)
        step = typical_step(state, work.memory.descent.replace(core=state.descent.core))
        never, zero, no = jnp.full(3, jnp.inf, state.value.dtype), jnp.int32(0), jnp.array(False)
        residual = f.gradient_norm(state.tensor)
        ledger = Ledger(
            work,
            jnp.where(step > 0, step, 1),
            zero,
            residual,
            zero,
            zero,
            never,
            no,
            no,
            Iterate.of(state),
            ~no,
        )
        return state.replace(memory=ledger, may_stop=no)

    def _migrated(self, stored: dict[str, Any], state: State) -> dict[str, Any]:
        """In format 1 the state itself was the incumbent."""
        incumbent = {f".incumbent{name}": a for name, a in named_memory(Iterate.of(state)).items()}
        return incumbent | {".searching": np.array(False)} | stored

    def _step(self, f: Objective, work: State, rank: jax.Array) -> tuple[State, jax.Array]:
        """A step towards `rank`, and the inverse of a curvature that it met."""
        g = project(work.point, work.descent, rank)
        if not f._is_ours or self.step_size is not None or f.curvature(g) is None:
            new = self._conjugate_step(f, work, rank, g, self._precondition(f, g, rank))
            direction = new.memory.direction
            return new, new.step_size * divide(direction._dot(direction), g._dot(direction))
        last = work.memory
        tolerance = forcing(g._length(), jnp.where(last.slope > 0, last.descent._length(), 0))
        product, precondition = f._gauss_newton(work.point, rank), self._preconditioner(f, rank)
        step = newton_step(product, g, rank, precondition, tolerance, _LINEAR_STEPS)
        return self._conjugate_step(f, work, rank, g, step.v), divide(
            jnp.ones_like(step.gain), step.curvature
        )

    def _advance(self, f: Objective, state: State) -> State:
        ledger: Ledger = state.memory
        ledger, rank = jax.lax.cond(
            is_stalled(state) | (ledger.since >= self.inner_steps),
            lambda: review(f, state, self.significance, self.sweeps),
            lambda: (ledger.replace(work=ledger.work.replace(may_stop=jnp.array(False))), ledger.work.rank),
        )
        work = ledger.work.replace(steps=state.steps)
        if isinstance(f, CompletionLoss) and self.step_size is None:
            ridge = Ridge(jnp.where(ledger.searching, strength(f, work.value), 0))
            work, step = self._step(f + ridge, ridge.added_to(work, 1), rank)
            work = ridge.added_to(work, -1)
        else:
            work, step = self._step(f, work, rank)
        may_stop = ledger.work.may_stop & work.may_stop

        ledger = ledger.replace(
            work=work, step=jnp.where(step > 0, step, ledger.step), since=ledger.since + 1
        )

        waiting = state.replace(memory=None, step_size=jnp.zeros_like(step), status=code(Status.RUNNING))
        shown = select(
            (ledger.trial == NO_TRIAL) | (work.value < state.value), work.replace(memory=None), waiting
        )
        shown = shown.replace(status=jnp.where(ledger.trial == NO_TRIAL, work.status, waiting.status))
        return shown.replace(may_stop=may_stop, gradient_tol=state.gradient_tol, memory=ledger)
