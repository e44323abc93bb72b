"""The discrete decisions in a field that depend on what is being differentiated.

If one of them changes along a path, the field may jump at a time that moves with the parameters. Autodiff
gives that no weight, so it would make the derivative in a switching time a silent 0.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxtucker.programs.closure import Closure
from jaxtucker.programs.key import evaluate

_DECISIONS = frozenset({"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "argmax", "argmin"})


def decisions(closure: Closure, inputs: Any, is_moving: Sequence[bool]) -> jax.Array | None:
    """A checksum of the decisions, if there are any. `is_moving` is for the constants and inputs."""
    values = [*closure.constants, *jax.tree.leaves(inputs)]
    found = _interpreted(closure.code.jaxpr, values, is_moving)[2]
    return sum(number * checksum for number, checksum in enumerate(found, 1)) if found else None  # type: ignore[return-value]


def _interpreted(jaxpr: Any, inputs: Sequence[Any], is_moving: Sequence[bool]) -> tuple[list[Any], ...]:
    """The results, which of them move, and a checksum for each decision. Custom rules are trusted."""
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values, found = dict(zip(variables, inputs, strict=True)), list[jax.Array]()
    moving = {variable for variable, flag in zip(variables, is_moving, strict=True) if flag}

    def read(variables: Sequence[Any]) -> tuple[list[Any], list[bool]]:
        given = [v.val if isinstance(v, Literal) else values[v] for v in variables]
        return given, [not isinstance(v, Literal) and v in moving for v in variables]

    for equation in jaxpr.eqns:
        (given, flags), name = read(equation.invars), equation.primitive.name
        if any(flags) and name == "jit":
            results, moved, more = _called(equation.params["jaxpr"], given, flags)
        else:
            results = evaluate(jaxpr, equation, given)
            moved = [any(flags) and name != "stop_gradient" and _is_inexact(a) for a in results]
            more = _of_equation(equation, given, flags, results) if any(flags) else []
        values.update(zip(equation.outvars, results, strict=True))
        moving.update(v for v, flag in zip(equation.outvars, moved, strict=True) if flag)
        found += more
    return *read(jaxpr.outvars), found


def _called(closed: Any, inputs: Sequence[Any], is_moving: Sequence[bool]) -> tuple[list[Any], ...]:
    return _interpreted(closed.jaxpr, [*closed.consts, *inputs], [False] * len(closed.consts) + [*is_moving])


def _of_equation(equation: Any, given: list[Any], flags: list[bool], results: list[Any]) -> list[jax.Array]:
    name = equation.primitive.name
    if name in _DECISIONS or (name == "convert_element_type" and not _is_inexact(results[0])):
        return [_checksum(results[0])] if not jnp.iscomplexobj(results[0]) else []
    if name == "rem":
        return [_checksum(jnp.floor(given[0] / given[1]))]
    if name == "cond":
        return _in_branches(equation.params["branches"], given, flags)
    return _in_scan(equation, given, flags) if name == "scan" else []


def _in_branches(branches: Any, given: list[Any], flags: list[bool]) -> list[jax.Array]:
    each = (_called(branch, given[1:], flags[1:])[2] for branch in branches)
    return [jnp.where(given[0] == number, a, 0) for number, found in enumerate(each) for a in found]


def _in_scan(equation: Any, given: list[Any], flags: list[bool]) -> list[jax.Array]:
    """The body's inputs are constants, the carry, and slices of arrays, which have one axis fewer."""
    body = equation.params["jaxpr"]
    shapes = [variable.aval.shape for variable in body.jaxpr.invars]
    whole = sum(jnp.shape(a) == shape for a, shape in zip(given, shapes, strict=True))
    carried = sum(
        a.aval.shape == b.aval.shape for a, b in zip(equation.outvars, body.jaxpr.outvars, strict=True)
    )
    fixed = whole - carried
    flags = [*flags[:fixed], *map(_is_inexact, given[fixed:whole]), *flags[whole:]]

    def turn(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        results, _, found = _called(body, [*given[:fixed], *carry, *slices], flags)
        return results[:carried], found

    options = {name: equation.params[name] for name in ("length", "reverse")}
    return list(map(_checksum, jax.lax.scan(turn, given[fixed:whole], given[whole:], **options)[1]))


def _checksum(outcomes: jax.Array) -> jax.Array:
    """Different weights keep one outcome that turns on from hiding another that turns off."""
    flat = jnp.ravel(outcomes).astype(jnp.int32)
    return jnp.sum(flat * (jnp.arange(flat.size, dtype=jnp.int32) * 65_537 + 257), dtype=jnp.int32)


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)
