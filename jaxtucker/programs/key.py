"""The one key for "the same function". Two jaxprs with equal keys compute the same from the same inputs.

Every parameter of every operation is compared by value. What cannot be compared makes the key unequal to all
others, so a doubt costs a compilation and never gives another function's result.
"""

import functools
import hashlib
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# The parameters in which `custom_jvp`, `custom_vjp` and `custom_vmap` keep their rules, as Python closures.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"})
# JAX hands back the same jaxpr for each call of a jitted function, so its key is worked out once.
_known: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def key_of(jaxpr: Any, derivatives: int) -> Hashable:
    """The key of a jaxpr, whatever its constants are. It holds for this many derivatives of the function."""
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return array_key(variable.val), variable.aval
        return numbers[variable]

    parts: list[Hashable] = [tuple(variable.aval for variable in numbers)]
    for equation in jaxpr.eqns:
        settings = [(n, _key(v, derivatives)) for n, v in equation.params.items() if n not in _RULES]
        parts.append((equation.primitive, *map(name, equation.invars), *settings))
        if derivatives and _has_rule(equation):
            parts.append(_derivative_key(jaxpr, equation, derivatives))
        numbers.update({variable: (len(parts), i) for i, variable in enumerate(equation.outvars)})  # type: ignore[misc]
    return *parts, *map(name, jaxpr.outvars)


def _key(value: Any, derivatives: int) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _inner_key(value, derivatives)
    if isinstance(value, tuple | list):
        return type(value), *(_key(item, derivatives) for item in value)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
        return array_key(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _inner_key(inner: Any, derivatives: int) -> Hashable:
    """The key of a loop's body or a jitted function, whose constants are part of the program."""
    jaxpr = inner.jaxpr if isinstance(inner, ClosedJaxpr) else inner
    keys = _known.setdefault(jaxpr, {})
    if derivatives not in keys:
        # JAX never changes the rules inside a jitted function, so such a jaxpr need only equal itself.
        is_settled = derivatives and jaxpr.debug_info.traced_for == "jit" and any(map(_has_rule, jaxpr.eqns))
        keys[derivatives] = object() if is_settled else key_of(jaxpr, derivatives)
    return keys[derivatives], *map(array_key, getattr(inner, "consts", ()))


def array_key(array: Any) -> Hashable:
    """Equal for arrays of equal content, which it does not keep."""
    if isinstance(array, jax.core.Tracer):
        return object()
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return array.dtype, array_key(jax.random.key_data(array))
    values = np.asarray(array)
    return values.dtype, values.shape, hashlib.sha256(values.tobytes()).digest()


def _has_rule(equation: Any) -> bool:
    return not _RULES.isdisjoint(equation.params)


def _derivative_key(jaxpr: Any, equation: Any, derivatives: int) -> Any:
    """A rule cannot be compared, but the jaxpr of the derivative that it gives can."""
    if "rule" in equation.params:
        return object()

    inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    # The first inputs are what the function closes over, and JAX allows no derivative in those.
    moving = [i for i in range(equation.params["num_consts"], len(inputs)) if _is_inexact(inputs[i])]

    def function(inputs: list[Any], *values: Any) -> list[Any]:
        given = dict(zip(moving, values, strict=True))
        outputs = evaluate(jaxpr, equation, [given.get(i, a) for i, a in enumerate(inputs)])
        return list(filter(_is_inexact, outputs))

    def derivative(inputs: list[Any], changes: list[Any], cotangents: list[Any]) -> Any:
        at, near = [inputs[i] for i in moving], functools.partial(function, inputs)
        if "bwd" not in equation.params:
            return jax.jvp(near, at, changes)
        outputs, pullback = jax.vjp(near, *at)
        return outputs, pullback(cotangents)

    outputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.outvars]
    try:
        closed = jax.make_jaxpr(derivative)(
            inputs, [inputs[i] for i in moving], list(filter(_is_inexact, outputs))
        )
    except (TypeError, ValueError, NotImplementedError) as error:
        # The rule has no such derivative, so no program can have been compiled with one.
        return type(error)
    return key_of(closed.jaxpr, derivatives - 1), *map(array_key, closed.consts)


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def evaluate(jaxpr: Any, equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """One of the equations of `jaxpr`, applied to `inputs`."""
    given = {v: a for v, a in zip(equation.invars, inputs, strict=True) if not isinstance(v, Literal)}
    names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    alone = Jaxpr([], list(given), equation.outvars, [equation], equation.effects, names)
    return jax.core.eval_jaxpr(alone, [], *given.values())


def equations(value: Any) -> Iterator[Any]:
    """The equations of a jaxpr and of all jaxprs inside it."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from equations(item)
    elif isinstance(value, Jaxpr | ClosedJaxpr):
        for equation in value.eqns:
            yield equation
            yield from equations(list(equation.params.values()))
