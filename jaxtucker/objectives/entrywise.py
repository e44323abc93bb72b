"""Plain functions that treat all entries alike, such as a sum of one term for each.

The kernels read entries in an order of their own, and bringing them into the user's order and back costs as
much as reading them. Such a function does not mind the order, so its data are sorted once instead. Its
curvature can also be told from a sample of the entries. Its jaxpr shows whether a function is of this kind.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxtucker._closure import Closure
from jaxtucker._pytree import is_concrete, static
from jaxtucker.objectives.base import Objective, PlainFunction, Sum
from jaxtucker.objectives.unknowns import Others, params_of, tensor_of
from jaxtucker.programs.key import equations
from jaxtucker.tensor.reading import Reading, read_entries, readers
from jaxtucker.tensor.tucker import TuckerTensor

# For fewer entries, looking at the function takes longer than is saved.
_MANY = 2**15
# Operations on vectors that commute with a permutation, if their results are such vectors or scalars.
_SYMMETRIC = frozenset(
    [
        "abs",
        "add",
        "add_any",
        "and",
        "asinh",
        "atan",
        "atan2",
        "broadcast_in_dim",
        "cbrt",
        "clamp",
        "complex",
        "conj",
        "convert_element_type",
        "copy",
        "cos",
        "cosh",
        "custom_jvp_call",
        "digamma",
        "div",
        "dot_general",
        "eq",
        "erf",
        "erfc",
        "exp",
        "exp2",
        "expm1",
        "ge",
        "gt",
        "imag",
        "integer_pow",
        "is_finite",
        "jit",
        "le",
        "lgamma",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "real",
        "reduce_max",
        "reduce_min",
        "reduce_sum",
        "rsqrt",
        "select_n",
        "sign",
        "sin",
        "sinh",
        "sqrt",
        "square",
        "stop_gradient",
        "sub",
        "tan",
        "tanh",
    ]
)


class Entrywise(Objective):
    """A function that reads `count` entries in the kernels' order, with its data sorted to match."""

    function: Closure
    count: int = static()

    _is_entrywise = True

    def __call__(self, params: Any) -> jax.Array:
        x = tensor_of(params)
        readers[twin := x.replace()] = lambda reading: read_entries(
            x,
            reading._replace(place=None) if _length(reading) == self.count else reading._replace(sample=None),
        )
        return self.function(jax.tree.map(lambda a: twin if a is x else a, params, is_leaf=lambda a: a is x))


def in_kernel_order(f: Objective, x: TuckerTensor, others: Others | None) -> Objective:
    """`f`, whose data must be concrete, with each term as an `Entrywise` if it is one. `x` gives shapes."""
    if isinstance(f, Sum):
        return f.replace(terms=tuple(in_kernel_order(term, x, others) for term in f.terms))
    # Without `jit`, the function would not be traced as it is here.
    if not isinstance(f, PlainFunction) or jax.config.values.get("jax_disable_jit"):
        return f
    lengths = {a.shape[0] for a in jax.tree.leaves(f) if np.ndim(a) == 1 and len(a) >= _MANY}
    for count in sorted(lengths, reverse=True):
        if (found := _sorted(f.function, count, x, others)) is not None:
            return Entrywise(found, count)
    return f


def _sorted(function: Closure, count: int, x: TuckerTensor, others: Others | None) -> Closure | None:
    """`function` with its vectors of this length in the kernels' order, if that cannot change its value."""
    places: list[Any] = []

    def value(entries: jax.Array, x: TuckerTensor, others: Others | None, traced: Closure) -> jax.Array:
        def stand_in(reading: Reading) -> jax.Array:
            if _length(reading) != count:
                return reading.as_asked(reading.read(x))
            place, arguments = reading.place, zip(traced.arrays, function.arrays, strict=True)
            places.append(next((known for a, known in arguments if a is place is not None), place))
            return entries

        readers[twin := x.replace()] = stand_in
        return traced(params_of(twin, others))

    # The function's arrays are traced, as they will be in the solve. Any vector that is then left as a
    # constant, as in a rule for the derivative, could not be sorted.
    closed = jax.make_jaxpr(jax.value_and_grad(value))(
        jax.ShapeDtypeStruct((count,), x.dtype), x, others, function
    )
    if any(count in np.shape(c) for c in closed.consts):
        return None
    own = [*x.shape, *(np.size(a) for a in jax.tree.leaves(others))]
    if not places or any(place is not places[0] for place in places) or max(own) >= count:
        return None
    if not is_concrete(places) or not all(_is_symmetric(equation, count) for equation in equations(closed)):
        return None
    if places[0] is None:
        return function
    order = np.empty(count, np.int32)
    order[np.asarray(places[0])] = np.arange(count, dtype=np.int32)
    return jax.tree.map(
        lambda a: jnp.asarray(np.asarray(a)[order]) if np.shape(a) == (count,) else a, function
    )


def _is_symmetric(equation: Any, count: int) -> bool:
    """Whether an operation leaves vectors of this length alone, or treats all their elements alike."""
    shapes = {getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars)}
    # Nor can literals be sorted, or an inner program's own constants.
    constants = [c for inner in equation.params.values() for c in getattr(inner, "consts", ())]
    constants += [v.val for v in equation.invars if isinstance(v, Literal)]
    if any(count in np.shape(c) for c in constants):
        return False
    if not any(count in shape for shape in shapes):
        return True
    return equation.primitive.name in _SYMMETRIC and shapes <= {(), (1,), (count,)}


def _length(reading: Reading) -> int | None:
    return None if reading.indices is None else len(reading.indices)
