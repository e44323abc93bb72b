"""`State`: what a solver carries from step to step, and how it is evaluated at a new point."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, all_finite, is_concrete
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.spaces import Space, length
from jaxtucker.geometry.unknowns import beside_tensors, per_tensor, tensor_of
from jaxtucker.objectives.oracle import stay
from jaxtucker.objectives.problem import Problem
from jaxtucker.programs.stage import hot_stage, stage
from jaxtucker.tensor.tucker import TuckerTensor


class State(Pytree):
    """What a solver carries from step to step. It can be saved, and `minimize` goes on from it.

    Attributes:
        space: The directions in which the iterate can move. `params` and `ranks` come from it.
        value: The objective at the iterate.
        partials: The derivatives of −f in the core, the factors and the arrays, in the structure of `params`.
        downhill: −∇f projected onto `space`, as a flat vector.
        stationarity: The norm of that vector.
        step_size: The last step's size, or 0 if it did not move.
        steps: The number of steps taken.
        evaluations: The number of values, gradients and products with the Hessian that they took.
        status: `Status.RUNNING`, or why the last step could not move.
        met_nan: Whether the last step had to back away from a value that is not finite.
        may_stop: False while the solver has more to try, even if a tolerance is met.
        stalled: The status that the loop would have stopped with, had `may_stop` been True.
        gradient_tol: The loop's tolerance, below which a gradient need not be followed.
        start_norm: The norm of the first iterate.
        key: For the solver's random choices.
        memory: Whatever else the method needs.
    """

    space: Space
    value: jax.Array
    partials: Any
    downhill: jax.Array
    stationarity: jax.Array
    step_size: jax.Array
    steps: jax.Array
    evaluations: jax.Array
    status: jax.Array
    met_nan: jax.Array
    may_stop: jax.Array
    stalled: jax.Array
    gradient_tol: jax.Array
    start_norm: jax.Array
    key: jax.Array
    memory: Any

    @property
    def params(self) -> Any:
        """The unknowns, in the structure of the start."""
        return self.space.params

    @property
    def ranks(self) -> Any:
        """Each tensor's Tucker rank, in the structure of `params`, with `None` for an array."""
        return beside_tensors(self.params, [point.rank for point in self._points])

    @property
    def point(self) -> Point:
        """The only tensor in padded form, with its `rank` and its `singular_values`."""
        return self.space.parts[self.space._only_place].point

    @property
    def tensor(self) -> TuckerTensor:
        """The only tensor, padded with zeros to the bound."""
        return self.point.tensor

    @property
    def rank(self) -> jax.Array:
        """The only tensor's Tucker rank."""
        return self.point.rank

    @property
    def descent(self) -> TuckerTensor:
        """The tensor's part of `partials`."""
        return tensor_of(self.partials)

    @property
    def step_key(self) -> jax.Array:
        """A key that is new at each step."""
        return jax.random.fold_in(self.key, self.steps)

    @property
    def _points(self) -> list[Point]:
        return [tucker.point for tucker in self.space._tuckers]

    def _bare(self) -> "State":
        """The state without its memory. A stage that is given this serves every solver."""
        return self.replace(memory=None)

    def _seed(self) -> jax.Array:
        """An integer for `scattered` that is new at each step. It compiles far faster than `step_key`."""
        return _seed(self.key, self.steps)

    def _placed_at(self, other: "State") -> "State":
        """The state at the point of another one, with the value and the gradient there."""
        names = "space", "value", "partials", "downhill", "stationarity"
        return self.replace(**{name: getattr(other, name) for name in names})

    def _size(self) -> jax.Array:
        """The scale for a step's length: the unknowns' norm, or a floor if they tend to 0."""
        norm = self.space.norm()
        return jnp.maximum(norm, jnp.finfo(norm.dtype).eps ** 0.25 * self.start_norm)

    def _is_finite(self) -> jax.Array:
        return all_finite((self.value, self.partials))

    def _rank_text(self) -> str:
        ranks = [tuple(p.rank.tolist()) if is_concrete(p.rank) else p.rank for p in self._points]
        return str(per_tensor(self.params, ranks))

    def __repr__(self) -> str:
        return f"State(steps={self.steps}, value={self.value}, rank={self._rank_text()})"


def blank_state(space: Space, key: jax.Array) -> State:
    """A first state that has yet to be evaluated. It is made on the host, so that it compiles nothing."""
    zero, count, running = np.zeros((), space._real), np.int32(0), np.int32(Status.RUNNING)
    fields: dict[str, Any] = {"steps": count, "evaluations": count, "status": running, "stalled": running}
    fields |= dict.fromkeys(("value", "stationarity", "step_size", "gradient_tol", "start_norm"), zero)
    fields |= {"met_nan": np.False_, "may_stop": np.True_, "downhill": None}
    return State(space=space, partials=None, key=key, memory=None, **fields)


def evaluated(f: Problem, state: State, space: Space) -> State:
    """`state` at the point of `space`, with the value and the gradient there."""
    return with_gradient(state, space, *f.oracle(stay, space).descent(space))


def with_gradient(state: State, space: Space, value: jax.Array, partials: Any) -> State:
    """`state` at the point of `space`, where the objective has this value and these partials."""
    found = _projected(space, partials, state.evaluations)
    return state.replace(space=space, value=value, partials=partials, **found)


def reprojected(state: State, space: Space) -> State:
    """`state` with another space at the same point, such as one of another limit."""
    return with_gradient(state, space, state.value, state.partials).replace(evaluations=state.evaluations)


@hot_stage
def _projected(space: Space, partials: Any, evaluations: jax.Array) -> dict[str, jax.Array]:
    downhill = space.project(partials)
    return {"downhill": downhill, "stationarity": length(downhill), "evaluations": evaluations + 1}


@stage
def opened(state: State) -> State:
    """A first state that has been evaluated, with its status and its norm."""
    status = jnp.where(state._is_finite(), code(Status.RUNNING), code(Status.NON_FINITE))
    return state.replace(status=status, start_norm=state.space._tensors_norm())


@stage
def _seed(key: jax.Array, steps: jax.Array) -> jax.Array:
    bits = jax.random.key_data(key).ravel().astype(jnp.uint32)
    odd = np.arange(1, 2 * len(bits), 2, dtype=np.uint32)
    return (bits * odd).sum(dtype=jnp.uint32) + 1009 * steps.astype(jnp.uint32)


@stage
def total(count: jax.Array, more: Any) -> jax.Array:
    """The sum of two counts. Code between stages does no arithmetic of its own."""
    return count + more
