"""`max_rank` as the user gives it: one bound for all tensors, or a pytree like the unknowns."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxtucker.geometry.point import check_bound
from jaxtucker.geometry.unknowns import is_tensor, per_tensor, tensor_names, tensors_in, tensors_of
from jaxtucker.tensor import checks


def bounds_of(params: Any) -> Any:
    """The `max_rank` that unknowns in padded form are padded to."""
    return per_tensor(params, [x.rank for x in tensors_of(params)])


def check_bounds(params: Any, max_rank: Any) -> list[checks.Shape]:
    """Each tensor's bound, from one `max_rank` for all of them or from a pytree like the unknowns."""
    bounds = []
    for name, x, given in zip(
        tensor_names(params), tensors_of(params), spread_bound(params, max_rank), strict=True
    ):
        try:
            bounds.append(check_bound(x, given))
        except (TypeError, ValueError) as error:
            if not name:
                raise
            raise type(error)(f"for the unknown {name}: {error}") from None
    return bounds


def spread_bound(node: Any, given: Any) -> list[Any]:
    """What the `given` bound says for each tensor in `node`. Those parts are not yet checked."""
    if is_tensor(node) or not tensors_in(node):
        return [given] * len(tensors_in(node))
    children = _children(node)
    if isinstance(given, Mapping):
        needed = [name for name, child in children.items() if tensors_in(child)]
        if not set(needed) <= set(given) <= set(children):
            raise ValueError(f"max_rank needs a bound for each of {needed}, but has the keys {list(given)}")
        return [bound for name in needed for bound in spread_bound(children[name], given[name])]
    is_sequence = isinstance(given, tuple | list)
    if is_sequence and all(a is None or np.isscalar(a) for a in given):
        # These are one for each mode, unless they line up with a sequence of several tensors.
        is_nested = isinstance(node, tuple | list) and len(given) == len(node) and len(tensors_in(node)) > 1
        is_nested &= all(
            a is None or tensors_in(child) for a, child in zip(given, children.values(), strict=False)
        )
    else:
        is_nested = is_sequence or type(given) is type(node)
    parts = list(_children(given).values()) if is_nested else [given] * len(children)
    if len(parts) != len(children):
        raise ValueError(f"max_rank must have {len(children)} items, like the unknowns, not {len(parts)}")
    pairs = zip(children.values(), parts, strict=True)
    return [bound for child, part in pairs for bound in spread_bound(child, part)]


def _children(node: Any) -> dict[Any, Any]:
    """The children of a pytree's root, by their keys, attribute names or positions."""
    found = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {getattr(key, "key", getattr(key, "name", i)): child for i, ((key,), child) in enumerate(found)}
