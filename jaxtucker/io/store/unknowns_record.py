"""A solve's unknowns and their partials, in a saved file.

The first tensor's fields stand in the state's own record. The other unknowns are under `others`, where the
real and imaginary parts of all arrays stand end to end.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.geometry.parts import ArraySpace, TuckerSpace
from jaxtucker.geometry.point import Point
from jaxtucker.geometry.spaces import Space
from jaxtucker.io.store import tensor_record, value_record
from jaxtucker.io.store.archive import Placer, Record
from jaxtucker.tensor.tucker import TuckerTensor


def write(space: Space, partials: Any) -> Record:
    """The stored fields."""
    others = _write_others(space, partials)
    return _write_tucker(space._tuckers[0], space._item(partials, space._places[0])) | {"others": others}


def read(record: Record, place: Placer) -> tuple[Space, Any]:
    """The space of all the unknowns, and their partials, in the structure that they had."""
    first, descent = _read_tucker(record, place)
    if record.get("others"):
        return _read_others(record["others"], (first, descent), place)
    return Space((first,), jax.tree.structure(0)), descent


def _write_tucker(tucker: TuckerSpace, descent: TuckerTensor) -> Record:
    return {
        "tensor": tensor_record.write(tucker.position),
        "rank": jnp.asarray(tucker.point.rank),
        "singular_values": list(tucker.point.singular_values),
        "descent": tensor_record.write(descent),
        "limit": jnp.asarray(tucker.limit),
    } | ({} if tucker.unit is None else {"unit": jnp.asarray(tucker.unit)})


def _read_tucker(record: Record, place: Placer) -> tuple[TuckerSpace, TuckerTensor]:
    values = tuple(map(place, record["singular_values"]))
    point = Point(tensor_record.read(record["tensor"], place), place(record["rank"]), values)
    limit, unit = place(record.get("limit", point.rank)), jax.tree.map(place, record.get("unit"))
    return TuckerSpace(point, limit, unit), tensor_record.read(record["descent"], place)


def _write_others(space: Space, partials: Any) -> Record | None:
    """`None` for a bare tensor. In `structure`, each leaf is its number in `leaves`."""
    if jax.tree_util.treedef_is_leaf(space.tree):
        return None
    structure, batch = space.tree.unflatten(range(len(space.parts))), space._tuckers[0].limit.shape[:-1]
    _check(structure)
    empty = np.zeros((*batch, 0), space._real)
    columns, leaves = {"values": [empty], "descent": [empty], "units": [empty]}, list[Any]()
    for part, partial in zip(space.parts, space.tree.flatten_up_to(partials), strict=True):
        if isinstance(part, TuckerSpace):
            leaves.append(None if part.unit is None else _write_tucker(part, partial))
            continue
        is_complex = np.iscomplexobj(part.position)
        leaves.append({"shape": list(part.position.shape[len(batch) :]), "complex": is_complex})
        for name, array in (("values", part.position), ("descent", partial)):
            flat = np.reshape(array, (*batch, -1))
            columns[name].append(np.concatenate([flat.real, flat.imag], -1) if is_complex else flat)
        columns["units"].append(np.broadcast_to(np.expand_dims(part.unit, -1), columns["values"][-1].shape))
    arrays = {name: np.concatenate(pieces, -1) for name, pieces in columns.items()}
    return arrays | {"structure": value_record.write(structure), "leaves": leaves}


def _read_others(record: Record, first: tuple[TuckerSpace, TuckerTensor], place: Placer) -> tuple[Space, Any]:
    parts, partials, end = list[Any](), list[Any](), 0
    for leaf in record["leaves"]:
        if leaf is None or "tensor" in leaf:
            tucker, partial = first if leaf is None else _read_tucker(leaf, place)
            parts, partials = [*parts, tucker], [*partials, partial]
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
            "save the tensors one by one, or solve with a dict"
        )
