"""TRAM as printed: Algorithm 7, and the flowchart of section 6.6."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree, select, static
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.spaces import Space, length
from jaxtucker.objectives.probes import probe_oracle
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.solvers.rank_change import decrease, normal_direction, rank_above
from jaxtucker.solvers.state import State, reprojected
from jaxtucker.solvers.tram.levels import Levels, glance, size_of
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import divide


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
        ranks, bounds = _ranks(state)
        return state.replace(memory=memory, may_stop=(ranks == bounds).all())

    def step(self, f: Any, state: State) -> State:  # type: ignore[override]
        memory, (before, bounds), stalled = state.memory, _ranks(state), state.stalled != 0
        searched, places = memory.inner_steps > 0, state.space._places
        above = jnp.concatenate([rank_above(point, self.threshold) for point in state._points])
        deficient = searched & (above < before).any()
        ended = (state.stationarity <= memory.tolerance) | (memory.inner_steps >= self.inner_steps)
        ended = ~deficient & (searched & ended | stalled)

        state = jax.lax.cond(deficient, lambda: self._decreased(f, state), lambda: state)
        stuck = deficient & (_ranks(state)[0] == before).all()

        higher = [jnp.minimum(p.rank + self.increase_by, p.bound).astype(jnp.int32) for p in state._points]
        normal = jnp.asarray(sum(normal_direction(state, *pair) for pair in zip(places, higher, strict=True)))
        may_rise, restart = ended & (before < bounds).any(), jnp.array(False)
        if not self.practical:
            gradient_norm = length(jnp.stack([_gradient_norm(f, state.space, place) for place in places]))
            restart = may_rise & (self.restart_ratio * gradient_norm > state.stationarity)
        increase = may_rise & ~restart & (length(normal) > self.increase_ratio * state.stationarity)

        pairs = zip(state._points, higher, strict=True)
        limits = [jnp.where(restart, p.bound, jnp.where(increase, rank, p.rank)) for p, rank in pairs]
        wide = reprojected(state, state.space._with_limits(limits))
        new = self.search(f, wide, self.precondition(f, wide)(jnp.where(increase, normal, wide.downhill)))
        new = select(new.status == Status.RUNNING, new, new._placed_at(state))

        tolerance = jnp.where(ended & ~restart & ~increase, self.tighten * memory.tolerance, memory.tolerance)
        inner_steps = jnp.where(ended | deficient, 1, memory.inner_steps + 1)
        inner_steps, after = jnp.where(restart | increase, 0, inner_steps), _ranks(new)[0]
        return new.replace(
            memory=_Memory(tolerance, inner_steps),
            status=select(stuck, code(Status.RANK_DEFICIENT), new.status),
            may_stop=stuck | (stalled | (after == bounds).all()) & (after == before).all(),
        )

    def _widened(self, state: State, space: Space) -> Space:
        """The tangent space, with random spare columns for the next increase."""
        return space._cone(state._seed())._limited_like(space)

    def _decreased(self, f: Any, state: State) -> State:
        space, params = state.space, state.params
        for place in space._places:
            checked = None if self.practical else lambda x, p=params, i=place: f(space._with_item(p, i, x))
            x = decrease(space.parts[place].point, self.threshold, checked, self.threshold_shrink)
            params = space._with_item(params, place, x)
        return self.move(f, state, params).replace(step_size=state.step_size)


def _ranks(state: State) -> tuple[jax.Array, jax.Array]:
    """The ranks of all tensors end to end, and their bounds."""
    return jnp.concatenate([p.rank for p in state._points]), jnp.concatenate([p.bound for p in state._points])


def _gradient_norm(f: Any, space: Space, place: int) -> jax.Array:
    """An estimate of the norm of the whole gradient in one tensor."""
    tucker, unknown = space.parts[place], Levels.unknown(jnp.zeros((), space._real))
    levels = glance(probe_oracle(f, space, place), space, unknown, 0)[0]
    return tucker.with_unit(divide, jnp.sqrt(levels.variance * size_of(tucker.position)))
