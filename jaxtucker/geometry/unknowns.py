"""The unknowns as the user gives them: a Tucker tensor, or a pytree of such tensors and any arrays."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.programs.flow import is_shape
from jaxtucker.tensor import dtypes
from jaxtucker.tensor.tucker import TuckerTensor, in_range


def is_tensor(node: Any) -> bool:
    """For `is_leaf`, to keep a tensor whole."""
    return isinstance(node, TuckerTensor)


def flattened(params: Any) -> tuple[list[Any], Any]:
    """The tensors and arrays in a pytree, and its structure."""
    return jax.tree.flatten(params, is_leaf=is_tensor)


def map_tensors(function: Callable[[TuckerTensor], Any], tree: Any) -> Any:
    """`tree` with `function` applied to its Tucker tensors, and its arrays as they are."""
    return jax.tree.map(lambda a: function(a) if is_tensor(a) else a, tree, is_leaf=is_tensor)


def tensors_of(params: Any) -> list[TuckerTensor]:
    """The Tucker tensors in a pytree, which must hold at least one."""
    if not (found := tensors_in(params)):
        raise TypeError(
            f"expected a TuckerTensor or a pytree with one, not {type(params).__name__}; hosvd makes one "
            "from an array"
        )
    return found


def tensors_in(tree: Any) -> list[TuckerTensor]:
    """The Tucker tensors in any pytree."""
    return list(filter(is_tensor, flattened(tree)[0]))


def tensor_names(params: Any) -> list[str]:
    """How each tensor is reached, such as `['base']`."""
    nodes = jax.tree.leaves_with_path(params, is_leaf=is_tensor)
    return [jax.tree_util.keystr(path) for path, node in nodes if is_tensor(node)]


def tensor_of(
    params: Any, advice: str = "Use params and ranks, which have the structure of the start"
) -> TuckerTensor:
    """The only Tucker tensor in a pytree. If there are several, the error gives this `advice`."""
    x, *others = tensors_of(params)
    if others:
        raise ValueError(f"the unknowns hold several tensors, at {', '.join(tensor_names(params))}. {advice}")
    return x


def beside_tensors(params: Any, values: Iterable[Any]) -> Any:
    """A pytree like `params`, with one of the `values` for each tensor, and `None` for each array."""
    remaining = iter(values)
    return jax.tree.map(lambda a: next(remaining) if is_tensor(a) else None, params, is_leaf=is_tensor)


def per_tensor(params: Any, values: list[Any]) -> Any:
    """The value for the only tensor, or those for several tensors in the structure of `params`."""
    return values[0] if len(values) == 1 else beside_tensors(params, values)


def listed(params: Any, values: Any) -> list[Any]:
    """The inverse of `per_tensor`."""
    if len(tensors_of(params)) == 1:
        return [values]
    nodes, tree = flattened(params)
    return [value for node, value in zip(nodes, tree.flatten_up_to(values), strict=True) if is_tensor(node)]


def checked_unknowns(params: Any, data: np.dtype | None = None) -> Any:
    """`params` with finite arrays, all in one precision: that of the `data`, or else the tensors' highest.

    A tensor is complex if it was, or if the data are.
    """
    precision = data or np.result_type(*(np.finfo(x.dtype).dtype for x in tensors_of(params)))

    def checked(path: Any, node: Any) -> Any:
        if is_tensor(node):
            dtype = dtypes.joined(precision, node.dtype)
            # A traced start is taken as it is, since moving its scale would add to the time to compile.
            node = in_range(node) if isinstance(node.core, jax.Array) and is_concrete(node) else node
            return node.replace() if node.dtype == dtype else node.astype(dtype)
        if is_shape(node):
            return node
        name = f"the unknown {jax.tree_util.keystr(path)}"
        array = dtypes.as_number(node, name)
        dtypes.check_finite(array, name)
        return array.astype(dtypes.joined(np.finfo(precision).dtype, array.dtype))

    return jax.tree.map_with_path(checked, params, is_leaf=is_tensor)
