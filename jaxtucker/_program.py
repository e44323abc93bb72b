"""`program`: `jax.jit` for the long programs of small operations that users would otherwise wait for.

Unlike JAX's own cache, that of these programs is bounded: the one that was used longest ago is dropped.
"""

import functools
import os
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax

from jaxtucker._pytree import is_concrete
from jaxtucker._tracing import is_staging

T = TypeVar("T")

# Together these halve the time that a solver takes to compile for a CPU. Scatters can run slower, so a
# program with more than `_LARGE` elements in its arguments goes without.
_LARGE = 2**24
# Each program holds hundreds of memory mappings, and Linux gives a process 65,530.
_MOST_PROGRAMS = 48
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# The programs that have been called or lowered.
_met: weakref.WeakSet[Any] = weakref.WeakSet()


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


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _compiled(
    function: Callable[..., T], fixed: tuple[tuple[int, Any], ...], quickly: bool, _: object
) -> Callable[..., T]:
    """One `jit` for each signature. JAX frees its program once this cache lets go of it.

    The `fixed` arguments are bound here, since JAX would keep static ones in caches of its own.
    """

    @functools.wraps(function)
    def bound(*args: Any) -> T:
        return function(*(dict(fixed).get(i, a) for i, a in enumerate(args)))

    return jax.jit(bound, compiler_options=_options() if quickly else None)


class Program(Generic[T]):
    """A function that is compiled when it is called, like one from `jax.jit`."""

    def __init__(self, function: Callable[..., T], static: tuple[int, ...]) -> None:
        self.function, self.static = function, static
        functools.update_wrapper(self, function)

    def __call__(self, *args: Any) -> T:
        jitted, traced = self._bound(args)
        _met.add(jitted)
        return jitted(*traced)

    def lowered(self, *args: Any) -> jax.stages.Lowered | None:
        """For these arguments or their shapes, or `None` if such a call has been made or lowered before."""
        jitted, traced = self._bound(args)
        if jitted in _met:
            return None
        _met.add(jitted)
        return jitted.lower(*traced)

    def _bound(self, args: tuple[Any, ...]) -> tuple[Any, list[Any]]:
        traced = [None if i in self.static else a for i, a in enumerate(args)]
        leaves, tree = jax.tree.flatten(traced)
        kinds = tuple((getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in leaves)
        small = sum(getattr(leaf, "size", 0) for leaf in leaves) <= _LARGE
        quickly = small and is_concrete(leaves) and not is_staging()
        fixed = tuple((i, args[i]) for i in self.static)
        return _compiled(self.function, fixed, quickly, (tree, kinds)), traced


def program(*static: int) -> Callable[[Callable[..., T]], Program[T]]:
    """A decorator like `jax.jit`, with these arguments static. Only an outermost `jit` may have options."""
    return lambda function: Program(function, static)


def compile_beside(lowered: jax.stages.Lowered, work: Callable[[], object]) -> None:
    """Compile in a thread while this one does `work`. JAX keeps the result for the program's first call."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lowered.compile)
        work()
