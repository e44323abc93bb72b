"""`program`: `jax.jit` for the long programs of small operations that users would otherwise wait for."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxtucker._pytree import is_concrete
from jaxtucker._tracing import is_staging

T = TypeVar("T")

# Together these halve the time that a solver takes to compile for a CPU. Scatters can run slower, so a
# program with more than so many elements in its arguments goes without.
_LARGE = 2**24
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@functools.cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA has, and that the user has not set."""

    def accepted(name: str) -> bool:
        try:
            jax.jit(lambda: (), compiler_options={name: _CPU_OPTIONS[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu" or jax.config.values.get("jax_disable_most_optimizations"):
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _CPU_OPTIONS.items() if name not in flags and accepted(name)}


def program(*static: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator like `jax.jit`, with these arguments static. Only an outermost `jit` may have options."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.cache
        def compiled(quickly: bool) -> Callable[..., Any]:
            return jax.jit(function, static_argnums=static, compiler_options=_options() if quickly else None)

        @functools.wraps(function)
        def call(*args: Any) -> T:
            size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(args))
            return compiled(size <= _LARGE and is_concrete(args) and not is_staging())(*args)

        return call

    return decorate
