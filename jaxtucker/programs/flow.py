"""Control flow between stages, which suits itself to the values that it is given.

In a plain call the flags are known, so the loops run in Python and each stage is a program of its own. Under
a transformation the flags are traced, and the same code becomes one `lax.while_loop`. In a *rehearsal* the
flags are only shapes, and every body runs once, so that its stages start to compile.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxtucker._pytree import is_concrete

T = TypeVar("T")

# An operation without inputs runs at once, unless a trace is recording. JAX has no public test for that.
_probe = Primitive("is_staging")
_probe.def_impl(lambda: False)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), np.dtype(bool)))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: True, multiple_results=False))


def is_plain(inputs: Any = None) -> bool:
    """Whether work on these inputs runs now, outside `jit`, `vmap` and `grad`."""
    return is_concrete(inputs) and _probe.bind() is False


def is_shape(value: Any) -> bool:
    """Whether `value` stands in for an array in a rehearsal."""
    return isinstance(value, jax.ShapeDtypeStruct)


def loop(goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`. In code that is rehearsed, `goes_on` may only pick a flag out of the carry."""
    while is_plain(flag := goes_on(carry)):
        if is_shape(flag):
            return body(carry)
        if not np.asarray(flag):
            return carry
        carry = body(carry)
    # If a condition reads one element of the carry, XLA copies the whole body dozens of times to see whether
    # that is a counter, which took a third of TRAM's compile time. So this condition reads two.
    return jax.lax.while_loop(
        lambda pair: goes_on(pair[0]) & (pair[1] >= 0), lambda pair: (body(pair[0]), pair[1] ^ 1), (carry, 0)
    )[0]


def when(flag: Any, change: Callable[[T], T], carry: T) -> T:
    """`change(carry)` if the flag is set, and else `carry`. Under `vmap` it is skipped if no flag is set."""
    if is_plain(flag):
        return change(carry) if is_shape(flag) or np.asarray(flag) else carry
    return jax.lax.cond(_in_any_member(flag), lambda: choose(flag, change(carry), carry), lambda: carry)


def choose(flag: Any, if_set: T, otherwise: T) -> T:
    """One of two pytrees. In a plain call nothing is copied, and under `jit` no kernel is compiled for it."""
    if is_concrete(flag):
        return if_set if is_shape(flag) or np.asarray(flag) else otherwise
    return jax.lax.cond(flag, lambda: if_set, lambda: otherwise)


@jax.custom_batching.custom_vmap
def _in_any_member(flag: jax.Array) -> jax.Array:
    """The flag. Under `vmap`, whether any member has it set, so that a `cond` on it stays a branch."""
    return flag


_in_any_member.def_vmap(lambda size, is_batched, flags: (_in_any_member(flags.any()), False))
