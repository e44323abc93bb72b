"""The unknowns as the user gives them: a Tucker tensor, or a pytree with one and any arrays."""

from typing import Any

import jax
import numpy as np

from jaxtucker.geometry.spaces import is_tensor
from jaxtucker.programs.flow import is_shape
from jaxtucker.tensor import checks
from jaxtucker.tensor.tucker import TuckerTensor


def tensor_of(params: Any) -> TuckerTensor:
    """The one Tucker tensor in a pytree."""
    if is_tensor(params):
        return params
    nodes = jax.tree.leaves_with_path(params, is_leaf=is_tensor)
    found = {jax.tree_util.keystr(path): node for path, node in nodes if is_tensor(node)}
    if len(found) > 1:
        raise ValueError(
            f"the unknowns may hold one TuckerTensor, but have one at each of {', '.join(found)}"
        )
    if not found:
        raise TypeError(
            f"expected a TuckerTensor or a pytree with one, not {type(params).__name__}; hosvd makes one "
            "from an array"
        )
    return found.popitem()[1]


def checked_unknowns(params: Any, dtype: np.dtype) -> Any:
    """`params` with the tensor in this dtype, and with finite arrays of its precision."""

    def checked(path: Any, node: Any) -> Any:
        if is_tensor(node):
            return node.replace() if node.dtype == dtype else node.astype(dtype)
        if is_shape(node):
            return node
        name = f"the unknown {jax.tree_util.keystr(path)}"
        array = checks.as_number(node, name)
        checks.check_finite(array, name)
        return array.astype(checks.joined(np.finfo(dtype).dtype, array.dtype))

    return jax.tree.map_with_path(checked, params, is_leaf=is_tensor)
