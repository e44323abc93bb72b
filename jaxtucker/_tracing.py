"""What a user's function does right now, read from its jaxpr.

JAX caches a compiled function by its identity, and so misses a changed attribute or global. Solvers
therefore trace the user's functions at each call, which is quick, and add the `Fingerprint` to the key.
"""

import dataclasses
import hashlib
import types
import weakref
from collections.abc import Callable, Iterator, Sequence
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
    refuse_refs(closed.consts)
    meshes = (getattr(c.sharding, "mesh", None) for c in closed.consts if _is_array(c))
    if any(isinstance(c, jax.core.Tracer) for c in closed.consts):
        return Fingerprint(object(), True)
    mesh = next((m for m in meshes if m is not None and m.size > 1), None)
    return Fingerprint((identity(closed.jaxpr), *map(_array_digest, closed.consts)), False, mesh)


def identity(jaxpr: Any) -> tuple[Any, ...]:
    """What a jaxpr computes, whatever its constants: its operations, and the host functions it calls."""
    calls = [e.params["callback"] for e in equations(jaxpr) if "callback" in e.params]
    return _joined(list(_parts(jaxpr))), *(_host_function(getattr(c, "callback_func", c)) for c in calls)


def _host_function(function: Any) -> Any:
    """A key that is equal for two lambdas with the same code, which close over the same objects."""
    if not isinstance(function, types.FunctionType):
        return Static(function)
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    given = [*cells, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return function.__code__, id(function.__globals__), *map(Static, given)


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


def equations(value: Any) -> Iterator[Any]:
    """Those of a jaxpr and of all jaxprs inside it."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from equations(item)
    elif isinstance(value, Jaxpr | ClosedJaxpr):
        for equation in value.eqns:
            yield equation
            yield from equations(list(equation.params.values()))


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
