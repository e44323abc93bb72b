"""`stage`: a pure function that is compiled once for each set of shapes, and shared by all that call it.

It differs from `jax.jit` in three ways. Called with shapes in place of arrays, a stage starts to compile in
a thread, so that a solve's stages compile side by side. On a CPU it takes the compiler's quick settings. And
the cache is bounded: the programs that were used longest ago are dropped.
"""

import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxtucker.programs.flow import is_plain, is_shape
from jaxtucker.programs.key import equations

F = TypeVar("F", bound=Callable[..., Any])

# Up to this many elements in the largest array, optimizing the machine code takes longer than it saves.
_SMALL, _SMALL_IF_HOT = 2**14, 2**11
# Up to this many, light optimization and short vectors give most of the speed, even in a hot stage.
_MEDIUM = 2**20
# With an input of more than this many, the quick code generator's scatters can cost more than it saves.
_LARGE = 2**22
# A program holds up to one memory mapping for every ten equations, and Linux gives a process 65,530.
_MOST_EQUATIONS, _LEAST_EQUATIONS = 250_000, 100

_programs: dict[Hashable, "_Program"] = {}
_lock, _uses = threading.Lock(), itertools.count()
_compilers = ThreadPoolExecutor(min(os.cpu_count() or 1, 8), "jaxtucker-compiler")


def stage(function: F, is_hot: bool = False) -> F:
    """A decorator like `jax.jit`. Positional arguments are pytrees of arrays, and keywords are static.

    All matrix products in a stage have the highest precision.
    """

    @functools.wraps(function)
    def staged(*args: Any, **static: Hashable) -> Any:
        leaves, tree = jax.tree.flatten(args)
        key = function, tree, signature(leaves), jax.dtypes.canonicalize_dtype(float), *static.items()
        if (program := _programs.get(key)) is None:
            program = _Program(function, static, tree, leaves, is_hot)
            _keep(key, program)
        program.last_use = next(_uses)
        return program(leaves)

    return cast(F, staged)


def hot_stage(function: F) -> F:
    """A stage that a solve calls often, and from several places. It is optimized more.

    Inside a larger program, XLA may not fuse the callers' work into it. All places then have the same
    kernels, which XLA compiles only once.
    """
    return stage(function, is_hot=True)


def signature(leaves: list[Any]) -> tuple[Any, ...]:
    """The shapes and dtypes of arrays, and the types of Python's numbers."""
    # A JAX array's own `shape` is a property that is written in Python, and far slower to read.
    kinds = [getattr(a, "aval", a) for a in leaves]
    return tuple([(kind.shape, kind.dtype) if hasattr(kind, "shape") else type(kind) for kind in kinds])


def shapes_of(tree: Any) -> Any:
    """`tree` with a shape in place of each array, for a trace or a rehearsal."""
    runs_now = is_plain(tree)

    def shape(a: Any) -> jax.ShapeDtypeStruct:
        if is_shape(a):
            return a
        kind, is_placed = jax.typeof(a), runs_now and getattr(a, "committed", False)
        sharding = a.sharding if is_placed else None
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)

    return jax.tree.map(shape, tree)


class _Program:
    """A stage at one set of shapes. Inputs that it only hands on are not copied, and compile to nothing."""

    def __init__(
        self, function: Callable[..., Any], static: Any, tree: Any, leaves: list[Any], is_hot: bool
    ) -> None:
        # The first trace fills this in. A reference to `self` would make a cycle, which is freed late.
        self.layout = layout = list[Any]()

        def flat(*inputs: Any) -> list[Any]:
            with jax.default_matmul_precision("highest"):
                outputs, structure = jax.tree.flatten(function(*tree.unflatten(inputs), **static))
            if not layout:
                places = {id(a): i for i, a in enumerate(inputs)}
                layout[:] = structure, [places.get(id(a)) for a in outputs]
            return [a for a, place in zip(outputs, layout[1], strict=True) if place is None]

        flat.__name__ = function.__name__
        # Only an outermost `jit` may have compiler options. Both of these use the same trace.
        self.inner = jax.jit(flat)
        traced = self.inner.trace(*shapes_of(leaves))
        found = list(equations(traced.jaxpr))
        sizes = (math.prod(getattr(v.aval, "shape", ())) for e in found for v in (*e.invars, *e.outvars))
        is_large = any(np.size(a) > _LARGE for a in leaves)
        options = None if is_large else _options(max(sizes, default=0), is_hot)
        self.outer = jax.jit(flat, compiler_options=options)
        self.outputs, self.weight = traced.out_info, max(len(found), _LEAST_EQUATIONS)
        self.compiling: Future[Any] | None = None
        self.is_new, self.is_hot, self.last_use = True, is_hot, next(_uses)

    def __call__(self, leaves: list[Any]) -> Any:
        one_of_each = dict(zip(map(type, leaves), leaves, strict=True))
        if not self.outputs:
            outputs = []
        elif jax.ShapeDtypeStruct in one_of_each:
            outputs = self._rehearsed(leaves)
        elif not is_plain([*one_of_each.values()]):
            outputs = self.inner(*(jax.lax.optimization_barrier(leaves) if self.is_hot else leaves))
        else:
            compiling, self.compiling, self.is_new = self.compiling, None, False
            # If no thread has begun yet, this one does better to compile than to wait.
            if compiling is not None and not compiling.cancel():
                compiling.result()
            outputs = self.outer(*leaves)
        (structure, places), new = self.layout, iter(outputs)
        return structure.unflatten([next(new) if place is None else leaves[place] for place in places])

    def _rehearsed(self, leaves: list[Any]) -> list[Any]:
        if self.is_new:
            self.compiling = _compilers.submit(self.outer.lower(*shapes_of(leaves)).compile)
            self.is_new = False
        sharding = next((a.sharding for a in leaves if is_shape(a) and a.sharding is not None), None)
        return self.outputs if sharding is None else [a.update(sharding=sharding) for a in self.outputs]


def _keep(key: Hashable, program: _Program) -> None:
    with _lock:
        _programs[key] = program
        while len(_programs) > 1 and sum(p.weight for p in _programs.values()) > _MOST_EQUATIONS:
            del _programs[min(_programs.items(), key=lambda item: item[1].last_use)[0]]


def finish_compiling() -> None:
    """Wait for the stages that a rehearsal has started, so that they are not on a solve's clock."""
    with _lock:
        started = [program.compiling for program in _programs.values()]
    for compiling in filter(None, started):
        compiling.exception()


def _options(size: int, is_hot: bool) -> dict[str, Any] | None:
    """The compiler's settings for a program whose largest array has this size."""
    if jax.default_backend() != "cpu" or jax.config.values["jax_disable_most_optimizations"]:
        return None
    level = 2 if is_hot and size > _MEDIUM else int(size > (_SMALL_IF_HOT if is_hot else _SMALL))
    wanted = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": level}
    wanted |= {"xla_cpu_prefer_vector_width": 128} if size <= _MEDIUM else {}
    return {name: value for name, value in wanted.items() if _is_open(name, value)}


@functools.cache
def _is_open(option: str, value: Any) -> bool:
    """Whether this version of XLA has the option, and the user has not set it."""
    try:
        jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return option not in os.environ.get("XLA_FLAGS", "")
