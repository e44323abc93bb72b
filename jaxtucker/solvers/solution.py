"""What a solve returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, is_concrete
from jaxtucker.driver.status import Status, is_success
from jaxtucker.solvers.state import State
from jaxtucker.tensor.tucker import TuckerTensor


class History(Pytree):
    """One row for the start and one for each step, `max_steps + 1` in all.

    The size is fixed so that it can leave `jit`. Rows after `Solution.steps` repeat the last one.
    There are at most 100,001 rows, and in a longer solve the last row holds the latest step.

    Attributes:
        value: The objective.
        stationarity: The norm of the projected gradient.
        step_size: The step that led to each iterate.
        evaluations: The values, gradients and products with the Hessian that the solver has asked for so far.
        rank: Of shape (rows, d).
        singular_values: For each mode an array of shape (rows, bound), with 0 beyond the rank.
        metric: What the `metric` function returned, or `None`.
        seconds: The time since the start, if `max_seconds` was given, or `None`.
    """

    value: jax.Array
    stationarity: jax.Array
    step_size: jax.Array
    evaluations: jax.Array
    rank: jax.Array
    singular_values: tuple[jax.Array, ...]
    metric: jax.Array | None
    seconds: jax.Array | None

    @classmethod
    def _row(cls, state: State, metric: Any) -> "History":
        """The row for one state."""
        names = "value", "stationarity", "step_size", "evaluations", "rank"
        fields = {name: getattr(state, name) for name in names}
        return cls(**fields, singular_values=state.point.singular_values, metric=metric, seconds=None)


class Solution(Pytree):
    """The result of `minimize`.

    Attributes:
        state: The solver's last state.
        history: What happened at each step.
    """

    state: State
    history: History

    @property
    def tensor(self) -> TuckerTensor:
        """The result, with orthonormal factors. Its core has the bound's shape; `trim()` drops the zeros."""
        return self.state.tensor

    @property
    def params(self) -> Any:
        """The result in the structure of the start: `tensor`, or the pytree that holds it."""
        return self.state.params

    @property
    def rank(self) -> jax.Array:
        """The Tucker rank of the result."""
        return self.state.rank

    @property
    def value(self) -> jax.Array:
        """The objective at the result."""
        return self.state.value

    @property
    def steps(self) -> jax.Array:
        """The number of steps taken."""
        return self.state.steps

    @property
    def status(self) -> Status | jax.Array:
        """Why the solve stopped. Traced or batched, it is an array that compares with `Status`."""
        status = self.state.status
        return Status(int(status)) if is_concrete(status) and jnp.ndim(status) == 0 else status

    @property
    def success(self) -> jax.Array:
        """Whether a tolerance or the limit of the precision was reached."""
        return is_success(self.state.status)

    def __repr__(self) -> str:
        if not isinstance(self.value, jax.Array | np.ndarray) or not isinstance(self.status, Status):
            return f"Solution(tensor={self.tensor})"
        rank = tuple(np.asarray(self.rank).tolist())
        return f"Solution(status={self.status}, steps={self.steps}, value={self.value:.6g}, rank={rank})"
