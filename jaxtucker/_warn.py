"""A warning that a compiled program can issue."""

import functools
import warnings
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

_warn_p = Primitive("jaxtucker_warn")


def warn_if(condition: jax.Array, message: str) -> jax.Array:
    """`condition`, after a `RuntimeWarning` if it holds. The result must be used, or the warning is dropped.

    The host is called only if it holds. A program that `jax.export` writes cannot call it at all.
    """
    return _warn_p.bind(condition, message=message)


def _warn(condition: Any, *, message: str, registry: dict[Any, Any] | None = None) -> Any:
    """Python shows a warning once for each `registry`. With a shared one, a program would silence others."""
    if np.asarray(condition).any():
        warnings.warn_explicit(message, RuntimeWarning, __file__, 0, __name__, registry)
    return condition


def _lower(context: Any, condition: Any, *, message: str) -> Any:
    def call(flags: jax.Array) -> jax.Array:
        like = jax.ShapeDtypeStruct(flags.shape, flags.dtype)
        return jax.pure_callback(functools.partial(_warn, message=message, registry={}), like, flags)

    if context.module_context.lowering_parameters.for_export:
        return [condition]
    guarded = mlir.lower_fun(
        lambda f: jax.lax.cond(f.any(), call, lambda same: same, f), multiple_results=False
    )
    return guarded(context, condition)


_warn_p.def_impl(_warn)
_warn_p.def_abstract_eval(lambda condition, message: condition)
mlir.register_lowering(_warn_p, _lower, cacheable=False)
batching.defvectorized(_warn_p)
