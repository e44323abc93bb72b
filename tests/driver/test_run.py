"""The driver on a process that only counts, in a plain call and as one traced loop."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtucker import Status
from jaxtucker._pytree import Pytree
from jaxtucker.driver.listener import Listener
from jaxtucker.driver.run import run


class Count(Pytree):
    steps: Any
    status: Any
    rank: Any = np.int32(0)


class Row(Pytree):
    square: Any
    seconds: Any = None


@dataclasses.dataclass
class Counting:
    """It claims to have finished at each multiple of `period`, which holds from step 5 on."""

    period: Any

    def step(self, state):
        steps = state.steps + 1
        return Count(steps, jnp.where(steps % self.period == 0, Status.FINISHED, 0).astype(jnp.int32))

    def confirmed(self, state):
        is_early = (state.steps < 5) & (state.status == Status.FINISHED)
        return state.replace(status=jnp.where(is_early, 0, state.status))

    def row(self, state):
        return Row(state.steps**2)

    def report(self, state):
        return state.steps, state.status


def counted(period, rows=10, **options):
    return run(Counting(period), Count(jnp.int32(0), jnp.int32(0)), None, rows, **options)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_stop_that_is_not_confirmed_goes_on_and_the_last_row_is_repeated(transform):
    state, history = transform(counted)(3)
    assert (state.steps, state.status) == (6, Status.FINISHED)
    assert history.square.tolist() == [0, 1, 4, 9, 16, 25, 36, 36, 36, 36]


def test_each_member_of_a_batch_keeps_its_own_end():
    state, history = jax.vmap(counted)(jnp.array([2, 5, 7], jnp.int32))
    assert state.steps.tolist() == [6, 5, 7] and history.square[:, -1].tolist() == [36, 25, 49]


def test_a_full_history_ends_with_the_latest_step():
    assert counted(8, rows=4)[1].square.tolist() == [0, 1, 4, 64]


def test_an_earlier_history_is_continued():
    state, past = counted(5, rows=6)
    state, history = run(Counting(7), state.replace(status=jnp.int32(0)), past, 9)
    assert history.square.tolist() == [0, 1, 4, 9, 16, 25, 36, 49, 49]


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_callback_sees_each_step_and_can_stop_the_loop(transform):
    seen = []

    def callback(count):
        seen.append(int(count.steps))
        return seen[-1] == 4

    listener = Listener(lambda report: (Count(*report), ""), callback, False, None)
    state, _ = transform(lambda period: counted(period, listener=listener))(9)
    assert (state.status, seen) == (Status.STOPPED, [1, 2, 3, 4])


def test_without_any_time_no_step_is_taken():
    state, history = counted(3, max_seconds=0.0)
    assert (state.steps, state.status) == (0, Status.MAX_SECONDS) and not history.seconds.any()
