"""What a user's function does right now, read from its jaxpr.

JAX caches a compiled function by its identity, and so misses a changed attribute or global. Solvers
therefore trace the user's functions at each call, which is quick, and add the `Fingerprint` to the key.
"""

import dataclasses
import hashlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Jaxprs of inner jitted functions come back unchanged from call to call.
_digests: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Equal for computations that are the same. One that closes over a tracer equals no other."""

    digest: object = None
    closes_over_tracer: bool = False
    mesh: Any = None


def fingerprint(function: Callable[..., Any], *args: Any) -> Fingerprint:
    """That of `function`, which must be a new object, at the shapes of `args`."""
    closed = jax.make_jaxpr(function)(*args)
    meshes = (getattr(c.sharding, "mesh", None) for c in closed.consts if _is_array(c))
    if any(isinstance(c, jax.core.Tracer) for c in closed.consts):
        return Fingerprint(object(), True)
    return Fingerprint(
        _digest(closed), False, next((m for m in meshes if m is not None and m.size > 1), None)
    )


def _is_array(value: Any) -> bool:
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)


def _digest(value: Any) -> bytes:
    if isinstance(value, ClosedJaxpr) and value.jaxpr is not value:
        return _joined([_digest(value.jaxpr), *map(_array_digest, value.consts)])
    if isinstance(value, Jaxpr):
        if value not in _digests:
            _digests[value] = _joined([*_parts(value), *map(_array_digest, getattr(value, "consts", ()))])
        return _digests[value]
    if isinstance(value, tuple | list):
        return _joined(list(map(_digest, value)))
    if isinstance(value, np.ndarray):
        return _array_digest(value)
    # Other parameters, such as derivative rules, show in the jaxpr of the gradient.
    plain = isinstance(value, bool | int | float | str | np.dtype | np.generic)
    return repr(value).encode() if plain else type(value).__name__.encode()


def _parts(jaxpr: Any) -> Iterator[bytes]:
    numbers = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(v: Any) -> bytes:
        return _array_digest(v.val) if isinstance(v, Literal) else f"{numbers[v]}{v.aval}".encode()

    for equation in jaxpr.eqns:
        numbers.update({v: len(numbers) + i for i, v in enumerate(equation.outvars)})
        yield _joined([equation.primitive.name.encode(), *map(name, equation.invars)])
        yield _digest(list(equation.params.values()))
    yield from map(name, jaxpr.outvars)


def _array_digest(array: Any) -> bytes:
    if isinstance(array, jax.core.Tracer):
        return str(id(array)).encode()
    if _is_array(array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return _joined([f"{array.dtype}{array.shape}".encode(), array.tobytes()])


def _joined(parts: list[bytes]) -> bytes:
    return hashlib.sha1(b"|".join(parts), usedforsecurity=False).digest()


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


def has_forward_mode(function: Callable[..., Any], *args: Any) -> bool:
    """Whether `function` has no `custom_vjp` in it."""

    def free(value: Any) -> bool:
        if isinstance(value, tuple | list):
            return all(map(free, value))
        equations = value.eqns if isinstance(value, Jaxpr | ClosedJaxpr) else ()
        return all("custom_vjp" not in e.primitive.name and free(list(e.params.values())) for e in equations)

    return free(jax.make_jaxpr(function)(*args))
