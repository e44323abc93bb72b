"""What a solve returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, is_concrete
from jaxtucker.driver.status import Status, is_success
from jaxtucker.geometry.unknowns import per_tensor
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
        rank: Of shape (rows, d). For several tensors it is a pytree of such arrays, like `Solution.ranks`.
        singular_values: For each mode an array of shape (rows, bound), with 0 beyond the rank.
            For several tensors it is such a pytree too.
        metric: What the `metric` function returned, or `None`.
        seconds: The time since the start, if `max_seconds` was given, or `None`.
    """

    value: jax.Array
    stationarity: jax.Array
    step_size: jax.Array
    evaluations: jax.Array
    rank: Any
    singular_values: Any
    metric: jax.Array | None
    seconds: jax.Array | None

    @classmethod
    def _row(cls, state: State, metric: Any) -> "History":
        """The row for one state."""
        names = "value", "stationarity", "step_size", "evaluations"
        fields = {name: getattr(state, name) for name in names}
        for name in ("rank", "singular_values"):
            fields[name] = per_tensor(state.params, [getattr(point, name) for point in state._points])
        return cls(**fields, metric=metric, seconds=None)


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
        """The only tensor, with orthonormal factors, padded to the bound. `trim()` drops the zeros."""
        return self.state.tensor

    @property
    def params(self) -> Any:
        """The result in the structure of the start: `tensor`, or a pytree of tensors and arrays."""
        return self.state.params

    @property
    def rank(self) -> jax.Array:
        """The only tensor's Tucker rank."""
        return self.state.rank

    @property
    def ranks(self) -> Any:
        """Each tensor's Tucker rank, in the structure of `params`, with `None` for an array."""
        return self.state.ranks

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
            return f"Solution(params={self.params})"
        rank = self.state._rank_text()
        return f"Solution(status={self.status}, steps={self.steps}, value={self.value:.6g}, rank={rank})"
