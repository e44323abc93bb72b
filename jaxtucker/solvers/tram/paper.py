"""TRAM as printed: Algorithm 7, and the flowchart of section 6.6."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree, select, static
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import Point, draw_spare
from jaxtucker.geometry.retraction import hosvd_retraction
from jaxtucker.objectives.base import Objective, of_tensor
from jaxtucker.solvers.base import State
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.solvers.rank_change import decrease, normal_direction, rank_above
from jaxtucker.tensor.checks import check_range


class _Memory(Pytree):
    tolerance: jax.Array
    inner_steps: jax.Array


class PaperTRAM(LineSearchSolver, kw_only=True):
    """The paper's TRAM with the parameters of section 7.1. See `TRAM.paper` and `TRAM.practical`.

    Attributes:
        practical: Follow section 6.6: no restart, and no check of the objective at a rank decrease.
        tolerance: ε_R, the gradient norm at which the fixed-rank search first ends.
        tighten: ρ_R, the factor by which it is lowered.
        threshold: Δ, the ratio of singular values that counts as rank deficiency.
        threshold_shrink: ρ₁, the factor by which Algorithm 5 lowers it.
        increase_by: ℓ, for every mode.
        increase_ratio: ε₁.
        restart_ratio: ε₂. The paper gives it no value.
        inner_steps: The most steps of one fixed-rank search.
    """

    practical: bool = static(default=False)
    tolerance: float = 0.1
    tighten: float = 0.5
    threshold: float = 0.01
    threshold_shrink: float = 0.5
    increase_by: int = 1
    increase_ratio: float = 0.01
    restart_ratio: float = 0.01
    inner_steps: int = 5

    adapts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("tighten", "threshold", "threshold_shrink"):
            check_range(name, getattr(self, name), 0, 1)
        for name in ("tolerance", "increase_by", "increase_ratio", "restart_ratio", "inner_steps"):
            check_range(name, getattr(self, name), 0, float("inf"))

    def _place(self, f: Objective, point: Point, key: jax.Array) -> Point:
        return draw_spare(point, key)

    def _start(self, f: Objective, state: State) -> State:
        memory = _Memory(jnp.asarray(self.tolerance, state.value.dtype), jnp.int32(0))
        return state.replace(memory=memory, may_stop=(state.rank == state.point.bound).all())

    def _advance(self, f: Objective, state: State) -> State:
        memory, bound, before, stalled = state.memory, state.point.bound, state.rank, state.stalled != 0
        searched = memory.inner_steps > 0
        deficient = searched & (rank_above(state.point, self.threshold) < state.rank).any()
        ended = (state.stationarity <= memory.tolerance) | (memory.inner_steps >= self.inner_steps)
        ended = ~deficient & (searched & ended | stalled)

        state = jax.lax.cond(deficient, self._decrease, lambda _, same: same, f, state)
        stuck = deficient & (state.rank == before).all()

        higher = jnp.minimum(state.rank + self.increase_by, bound).astype(jnp.int32)
        normal = normal_direction(state, higher)
        may_rise = ended & (state.rank < bound).any()
        restart = jnp.array(False)
        if not self.practical:
            restart = may_rise & (
                self.restart_ratio * of_tensor(f, state.others).gradient_norm(state.tensor)
                > state.stationarity
            )
        increase = may_rise & ~restart & (normal._length() > self.increase_ratio * state.stationarity)

        rank = jnp.where(restart, bound, jnp.where(increase, higher, state.rank))
        g = select(increase, normal, state._gradient(rank))
        z = self._preconditioner(f, state, rank)(g)
        new = self._search(
            f, state, z, g._dot(z), lambda v: draw_spare(hosvd_retraction(v, rank), state.step_key)
        )

        tolerance = jnp.where(ended & ~restart & ~increase, self.tighten * memory.tolerance, memory.tolerance)
        inner_steps = jnp.where(
            restart | increase, 0, jnp.where(ended | deficient, 1, memory.inner_steps + 1)
        )
        return new.replace(
            memory=_Memory(tolerance, inner_steps),
            status=select(stuck, code(Status.RANK_DEFICIENT), new.status),
            may_stop=stuck | (stalled | (new.rank == bound).all()) & (new.rank == before).all(),
        )

    def _decrease(self, f: Objective, state: State) -> State:
        checked = None if self.practical else of_tensor(f, state.others)
        point = decrease(state.point, self.threshold, checked, self.threshold_shrink)
        return state._at(f, point, state.others)
