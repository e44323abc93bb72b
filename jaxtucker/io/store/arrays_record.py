"""The arrays among the unknowns, in a saved file. Their real and imaginary parts stand end to end."""

import math
from typing import Any

import jax
import numpy as np

from jaxtucker.geometry.spaces import ArraySpace, Space, TuckerSpace
from jaxtucker.io.store import value_record
from jaxtucker.io.store.archive import Placer, Record
from jaxtucker.tensor.tucker import TuckerTensor


def write(space: Space, partials: Any) -> Record | None:
    """The stored fields, or `None` for a bare tensor. In `structure`, each leaf is its number in `leaves`."""
    if jax.tree_util.treedef_is_leaf(space.tree):
        return None
    structure, batch = space.tree.unflatten(range(len(space.parts))), space._tucker.limit.shape[:-1]
    _check(structure)
    empty = np.zeros((*batch, 0), space._tucker.point.singular_values[0].dtype)
    columns, leaves = {"values": [empty], "descent": [empty], "units": [empty]}, list[Any]()
    for part, partial in zip(space.parts, space.tree.flatten_up_to(partials), strict=True):
        if isinstance(part, TuckerSpace):
            leaves.append(None)
            continue
        is_complex = np.iscomplexobj(part.position)
        leaves.append({"shape": list(part.position.shape[len(batch) :]), "complex": is_complex})
        for name, array in (("values", part.position), ("descent", partial)):
            flat = np.reshape(array, (*batch, -1))
            columns[name].append(np.concatenate([flat.real, flat.imag], -1) if is_complex else flat)
        columns["units"].append(
            np.broadcast_to(np.asarray(part.unit)[..., None], columns["values"][-1].shape)
        )
    arrays = {name: np.concatenate(pieces, -1) for name, pieces in columns.items()}
    return arrays | {"structure": value_record.write(structure), "leaves": leaves}


def read(record: Record, tucker: TuckerSpace, descent: TuckerTensor, place: Placer) -> tuple[Space, Any]:
    """The space of all the unknowns, and their partials, in the structure that they had."""
    parts, partials, end = list[Any](), list[Any](), 0
    for leaf in record["leaves"]:
        if leaf is None:
            parts, partials = [*parts, tucker], [*partials, descent]
            continue
        start, end = end, end + math.prod(leaf["shape"]) * (1 + leaf["complex"])
        values, slopes, units = (record[name][..., start:end] for name in ("values", "descent", "units"))
        unit = units[..., 0] if end > start else np.ones(units.shape[:-1], units.dtype)
        parts.append(ArraySpace(place(_shaped(values, leaf)), place(np.asarray(unit))))
        partials.append(place(_shaped(slopes, leaf)))
    tree: Any = jax.tree.structure(value_record.read(record["structure"]))
    return Space(tuple(parts), tree), tree.unflatten(partials)


def _shaped(flat: np.ndarray, leaf: Record) -> np.ndarray:
    if leaf["complex"]:
        real, imaginary = np.split(flat, 2, axis=-1)
        flat = real + 1j * imaginary
    return flat.reshape((*flat.shape[:-1], *leaf["shape"]))


def _check(node: Any) -> None:
    if type(node) in (dict, list, tuple):
        for child in node.values() if isinstance(node, dict) else node:
            _check(child)
    elif not (node is None or isinstance(node, int)):
        raise TypeError(
            f"only unknowns in dicts, lists and tuples can be saved, not in a {type(node).__name__}; "
            "save solution.tensor, or solve with a dict"
        )
