"""A user's function as a pytree: its data are the leaves, and what it computes is the structure.

JAX knows a function by its identity, so it compiles a fresh lambda again, and misses a changed attribute or
global. A `Closure` is traced at each call of the library and compared by its key, which gets both right.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxtucker._pytree import Pytree, static
from jaxtucker.programs.key import equations, evaluate, key_of
from jaxtucker.programs.stage import shapes_of, stage


class Call(Pytree):
    """`function(*inputs, *args)`. The arrays and floats in the function and in `args` are the leaves."""

    numbers: tuple[Any, ...]
    tree: Any = static()
    rest: tuple[Any, ...] = static()

    @classmethod
    def of(cls, function: Callable[..., Any], *args: Any) -> "Call":
        """Integers, strings and other objects are static, so they can size an array or choose a branch."""
        if not callable(function):
            raise TypeError(f"expected a function of a TuckerTensor, not {type(function).__name__}")
        leaves, tree = jax.tree.flatten((function, args))
        pairs = [(a, isinstance(a, jax.Array | np.ndarray | np.generic | float)) for a in leaves]
        rest = tuple(_Same(None if is_number else a) for a, is_number in pairs)
        return cls(tuple(a if is_number else None for a, is_number in pairs), tree, rest)

    def __call__(self, *inputs: Any) -> Any:
        pairs = zip(self.numbers, self.rest, strict=True)
        function, args = self.tree.unflatten([other.value if a is None else a for a, other in pairs])
        return function(*inputs, *args)


@dataclasses.dataclass(frozen=True)
class _Same:
    """Gives a hash to any object, so that it can be in a pytree's structure."""

    value: Any = dataclasses.field(hash=False)


class _Code:
    """A jaxpr without its constants. It equals any other of the same key."""

    def __init__(self, jaxpr: Any, outputs: Any, derivatives: int) -> None:
        self.jaxpr, self.outputs, self.key = jaxpr, outputs, (key_of(jaxpr, derivatives), outputs)
        self.hash = hash(self.key)

    @functools.cached_property
    def primitives(self) -> set[str]:
        """The names of all its operations."""
        return {equation.primitive.name for equation in equations(self.jaxpr)}

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, _Code) and self.key == other.key):
            return False
        # Keys are long, and a solve compares the same two hundreds of times. With shared parts that is free.
        other.key = self.key
        return True


class Closure(Pytree):
    """A function as it was when it was traced, for inputs of the shapes that it was traced at.

    Attributes:
        constants: The arrays that it closes over, and the numbers among its arguments.
        code: What it computes from those and its inputs.
    """

    constants: tuple[Any, ...]
    code: _Code = static()

    @classmethod
    def of(cls, function: Callable[..., Any], *like: Any, derivatives: int = 0) -> "Closure":
        """Trace `function` at the shapes of `like`. Its key is good for this many `derivatives`."""
        leaves, tree = jax.tree.flatten(Call.of(function))

        def traced(is_moving: list[bool]) -> tuple[Any, Any, list[Any]]:
            def flat(moving: list[Any], *inputs: Any) -> Any:
                given = iter(moving)
                whole = [next(given) if moves else a for a, moves in zip(leaves, is_moving, strict=True)]
                return jax.tree.unflatten(tree, whole)(*inputs)

            moving = [a for a, moves in zip(leaves, is_moving, strict=True) if moves]
            with jax.default_matmul_precision("highest"):
                return *jax.make_jaxpr(flat, return_shape=True)(moving, *shapes_of(like)), moving

        found, is_array = None, [type(a) is not float for a in leaves]
        # Floats are traced too, unless the function needs their values, as a static argument of `jit` does.
        if not all(is_array):
            with contextlib.suppress(TypeError, ValueError):
                found = traced([True] * len(leaves))
        closed, outputs, moving = found or traced(is_array)
        if any(type(jax.typeof(c)).__name__ == "AbstractRef" for c in closed.consts):
            raise TypeError(
                "the function reads a mutable array (a Ref); pass its value, ref[...], in args instead"
            )
        if any(map(_holds_data, closed.eqns)):
            closed = jax.make_jaxpr(lambda *a: _inlined(closed, a))(*closed.in_avals)
        # From JAX 0.12 on, a jaxpr holds its constants, so they become the first inputs of a new one.
        jaxpr = closed.jaxpr
        names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
        bare = Jaxpr([], [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)
        return cls((*closed.consts, *moving), _Code(bare, jax.tree.structure(outputs), derivatives))

    def __call__(self, *inputs: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self.code.jaxpr, [], *self.constants, *jax.tree.leaves(inputs))
        return self.code.outputs.unflatten(outputs)

    @stage
    def compiled(self, *inputs: Any) -> Any:
        """The same call, as a stage."""
        return self(*inputs)


def _holds_data(equation: Any) -> bool:
    """Whether this calls a jitted function that closes over arrays, which a program would keep alive."""
    inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
    return inner is not None and (bool(inner.consts) or any(map(_holds_data, inner.eqns)))


def _inlined(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr, stepping into the calls that hold data, so that the data become its own constants."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        given = read(equation.invars)
        inner = equation.params["jaxpr"] if _holds_data(equation) else None
        found = evaluate(jaxpr, equation, given) if inner is None else _inlined(inner, given)
        values.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def run_now(function: Callable[..., Any], *inputs: Any, derivatives: int = 0) -> Any:
    """`function(*inputs)` as it is right now, by a program that serves every function of the same key."""
    return Closure.of(function, *inputs, derivatives=derivatives).compiled(*inputs)
