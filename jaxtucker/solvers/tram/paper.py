"""TRAM as printed: Algorithm 7, and the flowchart of section 6.6."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree, select, static
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.spaces import Space, length
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.solvers.rank_change import decrease, normal_direction, rank_above
from jaxtucker.solvers.state import State, reprojected
from jaxtucker.solvers.tram.levels import glance, size_of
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

    cone: ClassVar[bool] = False
    adapts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("tighten", "threshold", "threshold_shrink"):
            check_range(name, getattr(self, name), 0, 1)
        for name in ("tolerance", "increase_by", "increase_ratio", "restart_ratio", "inner_steps"):
            check_range(name, getattr(self, name), 0, float("inf"))

    def init(self, f: Any, x0: Any, **options: Any) -> State:
        state = super().init(f, x0, **options)
        memory = _Memory(jnp.asarray(self.tolerance, state.value.dtype), jnp.int32(0))
        return state.replace(memory=memory, may_stop=(state.rank == state.point.bound).all())

    def step(self, f: Any, state: State) -> State:  # type: ignore[override]
        memory, bound, before, stalled = state.memory, state.point.bound, state.rank, state.stalled != 0
        searched = memory.inner_steps > 0
        deficient = searched & (rank_above(state.point, self.threshold) < state.rank).any()
        ended = (state.stationarity <= memory.tolerance) | (memory.inner_steps >= self.inner_steps)
        ended = ~deficient & (searched & ended | stalled)

        state = jax.lax.cond(deficient, lambda: self._decreased(f, state), lambda: state)
        stuck = deficient & (state.rank == before).all()

        higher = jnp.minimum(state.rank + self.increase_by, bound).astype(jnp.int32)
        normal = normal_direction(state, higher)
        may_rise, restart = ended & (state.rank < bound).any(), jnp.array(False)
        if not self.practical:
            gradient_norm = jnp.sqrt(glance(f, state.space)["variance"] * size_of(state.tensor))
            restart = may_rise & (self.restart_ratio * gradient_norm > state.stationarity)
        increase = may_rise & ~restart & (length(normal) > self.increase_ratio * state.stationarity)

        limit = jnp.where(restart, bound, jnp.where(increase, higher, state.rank))
        wide = reprojected(state, state.space._with_tucker(limit=limit))
        new = self.search(f, wide, self.precondition(f, wide)(jnp.where(increase, normal, wide.downhill)))
        new = select(new.status == Status.RUNNING, new, new._placed_at(state))

        tolerance = jnp.where(ended & ~restart & ~increase, self.tighten * memory.tolerance, memory.tolerance)
        inner_steps = jnp.where(ended | deficient, 1, memory.inner_steps + 1)
        inner_steps = jnp.where(restart | increase, 0, inner_steps)
        return new.replace(
            memory=_Memory(tolerance, inner_steps),
            status=select(stuck, code(Status.RANK_DEFICIENT), new.status),
            may_stop=stuck | (stalled | (new.rank == bound).all()) & (new.rank == before).all(),
        )

    def _widened(self, state: State, space: Space) -> Space:
        """The tangent space, with random spare columns for the next increase."""
        return space._cone(state._seed())._with_tucker(limit=space._tucker.limit)

    def _decreased(self, f: Any, state: State) -> State:
        checked = None if self.practical else lambda x: f(state.space._with_tensor(x))
        x = decrease(state.point, self.threshold, checked, self.threshold_shrink)
        return self.move(f, state, state.space._with_tensor(x)).replace(step_size=state.step_size)
