"""What a user's function does right now, read from its jaxpr.

JAX caches a compiled function by its identity, and so misses a changed attribute or global. Solvers
therefore trace the user's functions at each call, which is quick, and add the `Fingerprint` to the key.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxtucker.programs.key import _array_key, equations, key_of


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Equal for computations that are the same. One that closes over a tracer equals no other."""

    digest: object = None
    closes_over_tracer: bool = False
    mesh: Any = None


def fingerprint(function: Callable[..., Any], *args: Any) -> Fingerprint:
    """That of `function`, which must be a new object, at the shapes of `args`."""
    closed = jax.make_jaxpr(function)(*args)
    refuse_refs(closed.consts)
    meshes = (getattr(c.sharding, "mesh", None) for c in closed.consts if _is_array(c))
    if any(isinstance(c, jax.core.Tracer) for c in closed.consts):
        return Fingerprint(object(), True)
    mesh = next((m for m in meshes if m is not None and m.size > 1), None)
    return Fingerprint((key_of(closed.jaxpr, 0), *map(_array_key, closed.consts)), False, mesh)


class Static:
    """Makes any object a cache key: by its value if it has a hash, else by its identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self.key: Any = (hash(value), value)
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.key == other.key


def refuse_refs(constants: Sequence[Any]) -> None:
    """Refuse a function that closes over one of JAX's mutable arrays."""
    if any(type(jax.typeof(c)).__name__ == "AbstractRef" for c in constants):
        raise TypeError(
            "the function reads a mutable array (a Ref); pass its value, ref[...], in args instead"
        )


def _is_array(value: Any) -> bool:
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)


def is_staging() -> bool:
    """Whether even work on plain arrays is being traced, as inside `jit`."""
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def hoist(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` with every array that it closes over as a first argument, and those arrays."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, tree = closed.jaxpr, jax.tree.structure(shapes)

    def hoisted(constants: list[Any], *args: Any) -> Any:
        return jax.tree.unflatten(tree, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args)))

    return hoisted, list(closed.consts)


def precomputed(function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
    """`function`, with the part that does not depend on its arguments computed now.

    XLA does not move such work out of a loop. The arguments must have the shapes of `like`.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    jaxpr, varying, early, late = closed.jaxpr, set(closed.jaxpr.invars), [], []
    for equation in jaxpr.eqns:
        if any(not isinstance(v, Literal) and v in varying for v in equation.invars):
            late.append(equation)
            varying.update(equation.outvars)
        else:
            early.append(equation)
    # XLA drops those of these that nothing reads.
    known = [v for equation in early for v in equation.outvars if type(v).__name__ != "DropVar"]
    info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    first = jaxpr.replace(invars=[], outvars=known, eqns=early, debug_info=info)
    rest = jaxpr.replace(invars=[*known, *jaxpr.invars], eqns=late, debug_info=info)
    values = jax.core.eval_jaxpr(first, closed.consts)

    def finish(*args: Any) -> Any:
        results = jax.core.eval_jaxpr(rest, closed.consts, *values, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return finish


def primitives(function: Callable[..., Any], *args: Any) -> str:
    """The names of the operations in `function`."""
    return " ".join({e.primitive.name for e in equations(jax.make_jaxpr(function)(*args))})


def has_forward_mode(function: Callable[..., Any], *args: Any) -> bool:
    """Whether `function` has no `custom_vjp` in it."""
    return "custom_vjp" not in primitives(function, *args)
