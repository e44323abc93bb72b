"""The user's equation: the field, traced at each width that the work may take, and the linear parts."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, is_concrete, static
from jaxtucker.evolution.method import Slopes, cores_shape
from jaxtucker.evolution.operand import Operand, split
from jaxtucker.evolution.products import Mode, Rounding
from jaxtucker.evolution.taps import random_tap
from jaxtucker.evolution.terms import Terms, wider
from jaxtucker.geometry.unknowns import is_tensor
from jaxtucker.programs.closure import Call, Closure
from jaxtucker.programs.stage import stage
from jaxtucker.tensor import checks, dtypes
from jaxtucker.tensor.checks import Shape
from jaxtucker.tensor.tucker import TuckerTensor, tensor_shapes

# The range of the least width. Below it a step is too cheap for a narrower one to repay its compiling.
_LEAST_WIDTHS = 8, 12


class Layout(Pytree):
    """The structure of a state, and the shape, the dtype and the bound of each of its tensors.

    Attributes:
        least: No width below this is tried, unless the bound asks for one.
    """

    tree: Any = static()
    names: tuple[str, ...] = static()
    shapes: tuple[Shape, ...] = static()
    dtypes: tuple[np.dtype, ...] = static()
    bounds: tuple[Shape, ...] = static()
    least: int = static()

    @property
    def real(self) -> np.dtype:
        return jnp.finfo(self.dtypes[0]).dtype

    def ladder(self) -> list[tuple[Shape, ...]]:
        """The widths to work at, each about half as large again as the last.

        The terms of a step need more columns than its result, so one width is that much above the bound. The
        next is for a state close to its bound, and for a derivative, which can have twice its rank. It is
        left out if its core would be too large.
        """
        caps = [wider(max(map(max, self.bounds)))]
        while (lower := -(-2 * caps[0] // 3)) >= self.least:
            caps.insert(0, lower)
        tops = [tuple(map(wider, bound)) for bound in self.bounds]
        rungs = [self._within([[min(cap, w) for w in top] for top in tops]) for cap in caps]
        spare = self._within([list(map(wider, top)) for top in tops])
        if all(math.prod(cores_shape(width)) <= checks.MAX_CORE_SIZE for width in spare):
            rungs.append(spare)
        return list(dict.fromkeys(rungs))

    def _within(self, widths: list[list[int]]) -> tuple[Shape, ...]:
        return tuple(tuple(map(min, width, shape)) for width, shape in zip(widths, self.shapes, strict=True))


def least_width(rtol: Any) -> int:
    """The terms of a step need about four columns for each digit."""
    return int(np.clip(-4 * np.log10(rtol), *_LEAST_WIDTHS)) if is_concrete(rtol) else _LEAST_WIDTHS[1]


class Oracle(Pytree):
    """The field at one width, as a `method.Field`.

    Attributes:
        closure: From the time, the tensors, their taps and `is_coarse`, to the parts and taps of each field.
        origin: That of the `Problem`.
    """

    closure: Closure
    origin: jax.Array

    @property
    def reads_time(self) -> bool:
        return self._reads(0)

    @property
    def is_rounded(self) -> bool:
        return self._reads(1)

    def _reads(self, place: int) -> bool:
        jaxpr = self.closure.code.jaxpr
        variable = jaxpr.invars[len(self.closure.constants) + place]
        return any(given is variable for equation in jaxpr.eqns for given in equation.invars)

    def __call__(self, time: Any, is_coarse: Any, tensors: Any, taps: Any = None) -> Any:
        return self.closure(absolute(self.origin, time), is_coarse, tensors, taps)

    def prepared(self, time: Any, memory: Any) -> Any:
        return memory

    @stage
    def slopes(self, time: Any, tensors: Any, is_coarse: Any, memory: Any) -> tuple[Slopes, Any]:
        return Slopes(
            tuple(tuple(map(Terms.of, parts)) for parts, _ in self(time, is_coarse, tensors))
        ), memory


@stage
def absolute(origin: jax.Array, elapsed: jax.Array) -> jax.Array:
    """The time on the user's clock."""
    return origin[0] + (origin[1] + elapsed)


def traced_field(field: Call | None, layout: Layout, widths: Sequence[Shape], mode: Mode) -> Closure:
    """The closure of an `Oracle`. The dtypes of its results are the field's own."""

    def function(
        field: Call | None, time: Any, is_coarse: Any, tensors: Any, taps: Any, is_lazy: bool
    ) -> Any:
        if field is None:
            return [((), ())] * len(tensors)
        operands = [
            Operand([x], [] if taps is None else [taps[i]], Rounding(is_coarse, max(x.rank), mode))
            for i, x in enumerate(tensors)
        ]
        state = layout.tree.unflatten(operands if is_lazy else [x.replace() for x in operands])
        return _checked(field(time, state), layout)

    tensors = tuple(map(tensor_shapes, layout.shapes, widths, layout.dtypes))
    taps = {Mode.VALUE: None, Mode.FORWARD: tensors}.get(mode)
    if mode == Mode.REVERSE:
        taps = jax.eval_shape(gradient_taps, tensors)
    like = jax.ShapeDtypeStruct((), layout.real), jax.ShapeDtypeStruct((), bool), tensors, taps

    def trace(is_lazy: bool) -> Closure:
        whole = jax.tree_util.Partial(functools.partial(function, is_lazy=is_lazy), field)
        return Closure.of(whole, *like, derivatives=int(mode != Mode.VALUE))

    # A function that needs the very pytree structure of a `TuckerTensor` gets a plain one.
    with contextlib.suppress(TypeError, ValueError):
        return trace(True)
    return trace(False)


@jax.jit
def gradient_taps(tensors: tuple[TuckerTensor, ...]) -> tuple[TuckerTensor, ...]:
    """The taps through which the gradient in each tensor is found."""
    return tuple(random_tap(x, gradient_width(x)) for x in tensors)


def gradient_width(x: TuckerTensor) -> Shape:
    """The width at which the gradient in a working tensor is recovered."""
    return Rounding(np.False_, max(x.rank), Mode.REVERSE).widths(x.shape)  # type: ignore[arg-type]


def _checked(result: Any, layout: Layout) -> list[Any]:
    """The parts and taps of the field of each tensor, in its precision."""
    try:
        fields = layout.tree.flatten_up_to(result)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"field must return a TuckerTensor for each one in x0, in its structure: {error}"
        ) from None
    found = []
    for x, name, shape, dtype in zip(fields, layout.names, layout.shapes, layout.dtypes, strict=True):
        if not is_tensor(x):
            raise TypeError(
                f"field must return a TuckerTensor{name and ' at ' + name}, not {type(x).__name__}"
            )
        if x.shape != shape:
            raise ValueError(f"field returned a tensor of shape {x.shape}, but x0{name} has shape {shape}")
        found.append(split(x.astype(dtypes.joined(dtype, x.dtype))))
    return found


def field_dtypes(closure: Closure, layout: Layout) -> tuple[np.dtype, ...]:
    """The dtypes of the tensors, of which each is complex if its field is."""
    results = closure.code.outputs.unflatten([v.aval for v in closure.code.jaxpr.outvars])
    return tuple(
        parts[0].dtype if parts else own for (parts, _), own in zip(results, layout.dtypes, strict=True)
    )
