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

from jaxtucker._pytree import is_concrete, select

T = TypeVar("T")

# An operation without inputs runs at once, unless a trace is recording. JAX has no public test for that.
_probe = Primitive("is_staging")
_probe.def_impl(lambda: False)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), np.dtype(bool)))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: True, multiple_results=False))


def is_plain(inputs: Any = None) -> bool:
    """Whether work on these inputs runs now, outside `jit`, `vmap` and `grad`."""
    return _probe.bind() is False and is_concrete(inputs)


def is_shape(value: Any) -> bool:
    """Whether `value` stands in for an array in a rehearsal."""
    return isinstance(value, jax.ShapeDtypeStruct)


def loop(goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`. In code that is rehearsed, `goes_on` may only pick a flag out of the carry."""
    while is_plain() and is_concrete(flag := goes_on(carry)):
        if is_shape(flag):
            return body(carry)
        if not flag:
            return carry
        carry = body(carry)
    return jax.lax.while_loop(goes_on, body, carry)


def when(flag: Any, change: Callable[[T], T], carry: T) -> T:
    """`change(carry)` if the flag is set, and else `carry`.

    It is a loop of one turn, since under `vmap` that is skipped if no member needs it, and a `cond` is not.
    """
    return loop(lambda pair: pair[0], lambda pair: (np.False_, change(pair[1])), (flag, carry))[1]


def choose(flag: Any, if_set: T, otherwise: T) -> T:
    """One of two pytrees. In a plain call nothing is copied."""
    if not is_concrete(flag):
        return select(flag, if_set, otherwise)
    return if_set if is_shape(flag) or flag else otherwise
