"""A user's function as a pytree, whose compiled programs are cached by what it computes.

The arrays that it is given, and those that it closes over, are the leaves. The rest is a static `_Code`. Once
the function has been traced, two such codes are equal if their jaxprs are, so a fresh lambda with the same
body compiles nothing, even over other arrays.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, static
from jaxtucker._tracing import Static, refuse_refs
from jaxtucker.programs.key import key_of


class _Code:
    """What is static in a function and its arguments, and the arrays that it was found to close over."""

    def __init__(
        self, tree: Any, rest: tuple[Static, ...], key: Any, closed_over: Sequence[Any] = ()
    ) -> None:
        self.tree, self.rest, self.key, self.closed_over = tree, rest, key, closed_over

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.key == other.key


class Closure(Pytree):
    """`x ↦ function(x, *args)`.

    Attributes:
        arrays: The arrays and floats in the function and in `args`, and `None` for their other leaves.
        code: All else.
        constants: What stands in for `code.closed_over`.
    """

    arrays: tuple[Any, ...]
    code: _Code = static()
    constants: tuple[Any, ...] = ()

    @classmethod
    def of(cls, function: Callable[..., Any], args: tuple[Any, ...] = ()) -> "Closure":
        """Until it is `traced`, it equals only the same function."""
        if not callable(function):
            raise TypeError(f"expected a function of a TuckerTensor, not {type(function).__name__}")
        # The solve is compiled as a whole, and sees more of a function that is not compiled by itself.
        function = function.__wrapped__ if isinstance(function, jax.stages.Wrapped) else function  # type: ignore[attr-defined]
        owner = getattr(function, "__self__", None)
        if isinstance(owner, Pytree):
            function = jax.tree_util.Partial(function.__func__, owner)  # type: ignore[union-attr]
        leaves, tree = jax.tree.flatten((function, args))
        numeric = [isinstance(leaf, jax.Array | np.ndarray | np.generic | float) for leaf in leaves]
        arrays = tuple(leaf if n else None for leaf, n in zip(leaves, numeric, strict=True))
        rest = tuple(Static(None if n else leaf) for leaf, n in zip(leaves, numeric, strict=True))
        return cls(arrays, _Code(tree, rest, (tree, rest)))

    def with_args(self, args: tuple[Any, ...]) -> "Closure":
        """The same function with these arguments."""
        return Closure.of(self._parts(self.arrays)[0], args)

    def traced(self, like: Any) -> "Closure":
        """The function as it is right now, for an argument of the shapes of `like`."""
        if self.constants:
            return self
        closed, result = jax.make_jaxpr(lambda *a: self._call(*a), return_shape=True)(self.arrays, like)
        refuse_refs(closed.consts)
        # Arrays are recognized by their contents, so it matters which of them are equal.
        twins = tuple(_position(c, closed.consts) for c in closed.consts)
        key = key_of(closed.jaxpr, 2), twins, jax.tree.structure(result)
        constants = tuple(c if isinstance(c, jax.Array) else jnp.array(c) for c in closed.consts)
        return Closure(self.arrays, _Code(self.code.tree, self.code.rest, key, closed.consts), constants)

    def __call__(self, x: Any) -> Any:
        if not self.constants:
            return self._call(self.arrays, x)
        # A solver also calls the function at other ranks, so it is traced again and not replayed.
        closed, result = jax.make_jaxpr(lambda: self._call(self.arrays, x), return_shape=True)()
        places = [_position(c, self.code.closed_over) for c in closed.consts]
        constants = [
            c if i is None else self.constants[i] for c, i in zip(closed.consts, places, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(result), jax.core.eval_jaxpr(closed.jaxpr, constants))

    def _parts(self, arrays: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
        pairs = zip(arrays, self.code.rest, strict=True)
        return self.code.tree.unflatten([other.value if array is None else array for array, other in pairs])

    def _call(self, arrays: tuple[Any, ...], x: Any) -> Any:
        function, args = self._parts(arrays)
        return function(x, *args)


def traced(tree: Any, like: Any) -> Any:
    """`tree` with each `Closure` in it traced."""

    def is_closure(node: Any) -> bool:
        return isinstance(node, Closure)

    return jax.tree.map(
        lambda node: node.traced(like) if is_closure(node) else node, tree, is_leaf=is_closure
    )


def _position(array: Any, arrays: Sequence[Any]) -> int | None:
    """That of the first equal array. A function may make a new copy each time, as by `2 * target`."""
    return next((i for i, other in enumerate(arrays) if array is other or _equal(array, other)), None)


def _equal(a: Any, b: Any) -> bool:
    def readable(array: Any) -> bool:
        if isinstance(array, jax.core.Tracer) or jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            return False
        return getattr(array, "is_fully_addressable", True)

    if (a.shape, a.dtype) != (b.shape, b.dtype) or not (readable(a) and readable(b)):
        return False
    first, second = (np.ravel(np.asarray(array)).view(np.uint8) for array in (a, b))
    return np.array_equal(first, second)
