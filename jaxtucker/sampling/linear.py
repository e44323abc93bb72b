"""A linear map with a transpose of our own.

`jax.custom_vjp` would lose forward mode, and `jax.custom_jvp` alone leaves the transpose to JAX,
which turns gathers into slow scatters. This primitive keeps both modes fast, and also works under
`vmap` and higher derivatives.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Flat = Callable[[Sequence[Any], Sequence[Any]], list[Any]]


# The maps are parameters of the primitive. As dataclasses they compare by value, so that two traces of one
# function are seen to be the same.
@dataclasses.dataclass(frozen=True)
class _OnLeaves:
    function: Callable[[Any, Any], Any]
    trees: tuple[Any, Any]

    def __call__(self, fixed: Sequence[Any], operand: Sequence[Any]) -> list[Any]:
        return jax.tree.leaves(self.function(*map(jax.tree.unflatten, self.trees, (fixed, operand))))


@dataclasses.dataclass(frozen=True)
class _Batched:
    function: Flat
    axes: tuple[int | None, ...]

    def __call__(self, fixed: Sequence[Any], operand: Sequence[Any]) -> list[Any]:
        return jax.vmap(self.function, (list(self.axes), 0))(list(fixed), list(operand))


_linear_p = Primitive("jaxtucker_linear")
_linear_p.multiple_results = True


def linear_map(
    forward: Callable[[Any, Any], Any],
    transpose: Callable[[Any, Any], Any],
    fixed: Any,
    operand: Any,
    like: Any,
) -> Any:
    """`forward(fixed, operand)`, which is linear in `operand` and has the shapes of `like`."""
    constants, fixed_tree = jax.tree.flatten(fixed)
    operands, operand_tree = jax.tree.flatten(operand)
    outputs, output_tree = jax.tree.flatten(like)
    maps = _OnLeaves(forward, (fixed_tree, operand_tree)), _OnLeaves(transpose, (fixed_tree, output_tree))
    return jax.tree.unflatten(output_tree, _bind(constants, operands, maps, outputs))


def _bind(
    constants: Sequence[Any], operands: Sequence[Any], maps: tuple[Flat, Flat], like: Sequence[Any]
) -> Any:
    avals = tuple(jax.core.ShapedArray(a.shape, a.dtype) for a in like)
    return _linear_p.bind(*constants, *operands, maps=maps, split=len(constants), avals=avals)


def _apply(*args: Any, maps: tuple[Flat, Flat], split: int, avals: Any) -> list[Any]:
    return maps[0](args[:split], args[split:])


def _jvp(primals: Any, tangents: Any, *, maps: tuple[Flat, Flat], split: int, avals: Any) -> Any:
    constants, operands = list(primals[:split]), primals[split:]
    moving = [i for i in range(split) if not isinstance(tangents[i], ad.Zero)]
    terms = []
    if not all(isinstance(t, ad.Zero) for t in tangents[split:]):
        terms.append(_bind(constants, list(map(ad.instantiate_zeros, tangents[split:])), maps, avals))
    if moving:

        def with_constants(*values: Any) -> list[Any]:
            changed = dict(zip(moving, values, strict=True))
            return maps[0]([changed.get(i, c) for i, c in enumerate(constants)], operands)

        terms.append(jax.jvp(with_constants, [primals[i] for i in moving], [tangents[i] for i in moving])[1])
    return _bind(constants, operands, maps, avals), [sum(t[1:], t[0]) for t in zip(*terms, strict=True)]


def _transpose(cotangents: Any, *args: Any, maps: tuple[Flat, Flat], split: int, avals: Any) -> list[Any]:
    operands = args[split:]
    like = [a.aval if ad.is_undefined_primal(a) else a for a in operands]
    results = _bind(args[:split], list(map(ad.instantiate_zeros, cotangents)), maps[::-1], like)
    return [None] * split + [
        r if ad.is_undefined_primal(a) else None for a, r in zip(operands, results, strict=True)
    ]


def _batch(args: Any, axes: Any, *, maps: tuple[Flat, Flat], split: int, avals: Any) -> Any:
    size = next(a.shape[axis] for a, axis in zip(args, axes, strict=True) if axis is not None)
    operands = [
        jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(args[split:], axes[split:], strict=True)
    ]
    forward, transpose = (_Batched(function, tuple(axes[:split])) for function in maps)
    like = [jax.ShapeDtypeStruct((size, *a.shape), a.dtype) for a in avals]
    return _bind(args[:split], operands, (forward, transpose), like), [0] * len(avals)


_linear_p.def_impl(_apply)
_linear_p.def_abstract_eval(lambda *args, avals, **params: avals)
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_linear_p] = _jvp
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _batch
