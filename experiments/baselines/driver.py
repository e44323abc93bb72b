"""The loop that drives every baseline, with the stopping rules of section 7.1."""

import abc
import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxtucker as jt
from experiments.trace import Trace
from jaxtucker._pytree import Pytree

ERROR_TOL, CHANGE_TOL = 1e-12, 1e-8


class Iterate(NamedTuple):
    """A point in a method's own format, and what else the method carries between steps."""

    point: Any
    memory: Any = None


class Baseline(Pytree, abc.ABC):
    """A completion method on some format of tensors."""

    @abc.abstractmethod
    def convert(self, x0: jt.TuckerTensor) -> Any:
        """A point near `x0`, whose factors are orthonormal."""

    @abc.abstractmethod
    def tensor(self, point: Any) -> jt.TuckerTensor:
        """The tensor that a point stands for."""

    def init(self, x0: jt.TuckerTensor) -> Iterate:
        return Iterate(self.convert(x0))

    @abc.abstractmethod
    def step(self, obs: jt.Observations, state: Iterate) -> Iterate:
        """The state after one more step."""


def solve(
    method: Baseline,
    train: jt.Observations,
    test: jt.Observations | None,
    x0: jt.TuckerTensor,
    *,
    max_steps: int = 500,
    max_seconds: float = math.inf,
) -> Trace:
    """Fit `train` from `x0`. Without `test`, the recorded errors are NaN."""
    if train.weights is not None:
        raise ValueError("the baselines do not take weighted entries")
    state = _init(method, x0)
    step = _step.lower(method, train, state).compile()
    error, test_error = map(float, _errors(method, train, test, state))
    errors, seconds = [test_error], [0.0]
    before, start = math.inf, time.perf_counter()
    while True:
        rules = {
            jt.Status.NON_FINITE: not math.isfinite(error),
            jt.Status.SMALL_ERROR: error < ERROR_TOL,
            jt.Status.SMALL_CHANGE: abs(before - error) < CHANGE_TOL * before,
            jt.Status.MAX_STEPS: len(errors) > max_steps,
            jt.Status.MAX_SECONDS: seconds[-1] >= max_seconds,
        }
        if met := [status for status, holds in rules.items() if holds]:
            return Trace(method.tensor(state.point), met[0], np.array(errors), np.array(seconds))
        before, state = error, step(method, train, state)
        error, test_error = map(float, _errors(method, train, test, state))
        errors.append(test_error)
        seconds.append(time.perf_counter() - start)


@jax.jit
def _init(method: Baseline, x0: jt.TuckerTensor) -> Iterate:
    return method.init(x0)


@jax.jit
def _step(method: Baseline, train: jt.Observations, state: Iterate) -> Iterate:
    return method.step(train, state)


@jax.jit
def _errors(
    method: Baseline, train: jt.Observations, test: jt.Observations | None, state: Iterate
) -> tuple[jax.Array, jax.Array | float]:
    x = method.tensor(state.point)
    return train.relative_error(x), math.nan if test is None else test.relative_error(x)
