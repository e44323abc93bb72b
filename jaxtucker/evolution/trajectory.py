"""What `evolve` returns."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, is_concrete
from jaxtucker.driver.status import Status, is_success


class Steps(Pytree):
    """One row for the start and one for each step. Rows after `Trajectory.steps` repeat the last one."""

    time: jax.Array
    step_size: jax.Array
    rank: Any
    seconds: None = None


class Trajectory(Pytree):
    """The result of `evolve`. `path[i]` is the state at `times[i]`, padded with zeros to the bound.

    A time that was not reached raises `IndexError`. Under `jit` or `vmap` it cannot, and gives NaN.

    Attributes:
        times: The times that were asked for.
        tensors: The states at all of them, as a batch for `jax.vmap`.
        rank: Of shape (times, d), with 0 where a time was not reached. Several tensors have one each, in the
            structure of the start.
        reached: How many of the times were reached, the start included.
        steps: The number of steps taken.
        history: The `time`, `step_size` and `rank` after each step, in `max_steps + 1` rows.
        code: `status` as an array.
    """

    times: jax.Array
    tensors: Any
    rank: Any
    reached: jax.Array
    steps: jax.Array
    history: Steps
    code: jax.Array

    @property
    def status(self) -> Status | jax.Array:
        """Why it stopped. Traced or batched, it is an array that compares with `Status`."""
        return Status(int(self.code)) if is_concrete(self.code) and jnp.ndim(self.code) == 0 else self.code

    @property
    def success(self) -> jax.Array:
        """Whether the last time was reached within `rtol`."""
        return is_success(self.code)

    def __len__(self) -> int:
        return self.times.shape[-1]

    def __getitem__(self, index: Any) -> Any:
        if is_concrete(index):
            if not -len(self) <= operator.index(index) < len(self):
                raise IndexError(f"there are {len(self)} times, so there is none at index {index}")
            index = operator.index(index) % len(self)
            if isinstance(status := self.status, Status) and index >= int(self.reached):
                raise IndexError(
                    f"time {index} was not reached: evolve stopped after {self.reached} of {len(self)} "
                    f"times, with status {status}. {status.message}"
                )
        # The axes of a batch, as from `vmap`, come before that of the times.
        return jax.tree.map(lambda a: jnp.take(a, index, axis=self.times.ndim - 1), self.tensors)

    def __repr__(self) -> str:
        if not isinstance(self.code, jax.Array | np.ndarray) or not isinstance(self.status, Status):
            return f"Trajectory(tensors={self.tensors})"
        rank = jax.tree.map(lambda ranks: tuple(np.max(ranks, axis=0).tolist()), self.rank)
        return (
            f"Trajectory(status={self.status}, reached={self.reached} of {len(self)}, steps={self.steps}, "
            f"largest rank={rank})"
        )
