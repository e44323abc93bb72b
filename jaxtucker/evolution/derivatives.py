"""A solve under a transformation, and its derivative as one linear map that JAX can transpose."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxtucker.driver.listener import Listener
from jaxtucker.evolution import adjoint, tangents
from jaxtucker.evolution.problem import Problem, Result, solve
from jaxtucker.evolution.variation import Variation, Varying
from jaxtucker.programs.flow import is_plain
from jaxtucker.programs.stage import shapes_of, stage
from jaxtucker.sampling.linear import linear_map


def differentiable_solve(problem: Problem, listener: Listener | None) -> Result:
    """`solve`. The field is traced many times, so one array can be several leaves, which must move as one."""
    leaves, tree = jax.tree.flatten(problem)
    arrays = {id(a): a for a in leaves}
    numbers = {key: number for number, key in enumerate(arrays)}
    return _solved(tree, tuple(numbers[id(a)] for a in leaves), listener, list(arrays.values()))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _solved(tree: Any, numbers: tuple[int, ...], listener: Listener | None, arrays: list[Any]) -> Result:
    problem = tree.unflatten([arrays[number] for number in numbers])
    if listener is None:
        return _Whole(solve)(problem)
    # No cache of ours holds a listener, so it lives only as long as the caller's own program.
    watched = functools.partial(solve, listener=listener)
    return watched(problem) if is_plain(problem) else jax.jit(watched)(problem)


@functools.partial(_solved.defjvp, symbolic_zeros=True)
def _solved_jvp(tree: Any, numbers: tuple[int, ...], listener: Any, primals: Any, changes: Any) -> Any:
    arrays = _first_order_only(primals[0])
    path = _solved(tree, numbers, listener, arrays)
    moving = [
        i
        for i, a in enumerate(changes[0])
        if not isinstance(a, SymbolicZero) and jax.typeof(a).dtype != jax.dtypes.float0
    ]
    slots = tuple(moving.index(number) if number in moving else -1 for number in numbers)
    whole = Varying(tree.unflatten([arrays[number] for number in numbers]), slots)
    variation = Variation(whole, [_as_array(arrays[i]) for i in moving], path._replace(history=None))

    frames, probe = _Whole(tangents.probed)(variation)
    fixed = variation.replace(path=variation.path._replace(tensors=frames)), probe
    direction = [jnp.asarray(changes[0][i], a.dtype) for i, a in zip(moving, variation.values, strict=True)]
    moved = linear_map(_Whole(_forward), _Whole(_backward), fixed, direction, shapes_of(frames))
    still = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), path)
    return path._replace(tensors=frames), still._replace(tensors=moved)


def _as_array(value: Any) -> Any:
    """`jnp.asarray` would make a tracer of a Python number here, and the solves would then compile whole."""
    return value if isinstance(value, jax.Array) else np.asarray(value, jax.typeof(value).dtype)


def _forward(fixed: Any, direction: Any) -> Any:
    moved = tangents.derivatives(fixed[0], direction)
    if is_plain(moved):
        _explain_nan([np.asarray(x.core)[: int(fixed[0].path.reached)] for x in moved])
    return moved


def _backward(fixed: Any, cotangents: Any) -> Any:
    gradient = adjoint.gradient(fixed[0], fixed[1], cotangents)
    if is_plain(gradient):
        _explain_nan(gradient)
    return gradient


def _explain_nan(arrays: list[Any]) -> None:
    if any(np.isnan(a).any() for a in arrays):
        warnings.warn(
            "a derivative through evolve is NaN. It needs a higher max_rank, or float64, or the field "
            "has a switch that moves with the parameters or the state, which a smooth ramp would mend",
            RuntimeWarning,
            stacklevel=2,
        )


@dataclasses.dataclass(frozen=True)
class _Whole:
    """A function that runs stage by stage in a plain call, and else as one program, which is used again."""

    function: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.function(*args) if is_plain(args) else stage(self.function)(*args)


@jax.custom_jvp
def _first_order_only(arrays: list[Any]) -> list[Any]:
    return arrays


@_first_order_only.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "evolve has only first derivatives, since it cannot control the error of higher ones"
    )
