"""What the driver runs, and its loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree
from jaxtucker.driver.status import Status

MAX_HISTORY = 100_000


class Process(Pytree):
    """All that an iteration needs but its state, which is a `Pytree` with the fields `steps` and `status`."""

    def opened(self, state: Any) -> Any:
        """A first state, with its status."""
        return state

    def reopened(self, state: Any) -> Any:
        """The last state of an earlier run, ready to go on."""
        return state

    def step(self, state: Any) -> Any:
        """The next state, with its status. Any status but `RUNNING` ends the loop."""
        raise NotImplementedError

    def is_open(self, status: jax.Array | int) -> jax.Array | bool:
        """Whether this status has yet to be `confirmed`."""
        return False

    def confirmed(self, state: Any) -> Any:
        """A state that has stopped, with a status that holds. That may be `RUNNING` again."""
        return state

    def row(self, state: Any) -> Any:
        """The history's row for `state`: a `Pytree` whose last field, `seconds`, is left `None`."""
        raise NotImplementedError

    def report(self, state: Any) -> Any:
        """The arrays that a `Listener` gets after a step."""
        raise NotImplementedError


def loop(
    advance: Callable[[Any, Any], tuple[Any, Any]], state: Any, history: Any, first_step: Any, last_step: Any
) -> tuple[Any, Any]:
    """`advance` until the state stops or has taken `last_step` steps. Row 0 of `history` is `first_step`.

    `advance(state, history)` gives the next state and its row. Once the history is full, its last row is
    overwritten.
    """
    rows = len(jax.tree.leaves(history)[0])

    def step(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, row = advance(*carry)
        place = jnp.minimum(state.steps - first_step, rows - 1)
        return state, jax.tree.map(lambda column, new: column.at[place].set(new), carry[1], row)

    def running(carry: tuple[Any, Any]) -> jax.Array:
        return (carry[0].status == Status.RUNNING) & (carry[0].steps < last_step)

    return jax.lax.while_loop(running, step, (state, history))


def repeated(row: Any, rows: int) -> Any:
    """A history in which every row is `row`."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (rows, *jnp.shape(a))), row)
