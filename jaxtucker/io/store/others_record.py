"""The unknowns beside a solution's tensor, in a saved file."""

from typing import Any

import jax

from jaxtucker.io.store import value_record
from jaxtucker.io.store.archive import Placer, Record
from jaxtucker.objectives.unknowns import Leaf, Others

_ARRAYS = "values", "descent", "units"


def write(others: Others) -> Record:
    """The stored fields. In `structure`, each leaf of the pytree is its number in `leaves`."""
    structure = others.tree.unflatten(range(len(others.leaves)))
    _check(structure)
    leaves = [leaf and {"shape": list(leaf.shape), "complex": leaf.is_complex} for leaf in others.leaves]
    return {name: getattr(others, name) for name in _ARRAYS} | {
        "structure": value_record.write(structure),
        "leaves": leaves,
    }


def read(record: Record, place: Placer) -> Others:
    """The unknowns, in the structure that they had."""
    tree = jax.tree.structure(value_record.read(record["structure"]))
    leaves = tuple(leaf and Leaf(tuple(leaf["shape"]), leaf["complex"]) for leaf in record["leaves"])
    values, descent, units = (place(record[name]) for name in _ARRAYS)
    return Others(values, descent, units, tree, leaves)


def _check(node: Any) -> None:
    if type(node) in (dict, list, tuple):
        for child in node.values() if isinstance(node, dict) else node:
            _check(child)
    elif not (node is None or isinstance(node, int)):
        raise TypeError(
            f"only unknowns in dicts, lists and tuples can be saved, not in a {type(node).__name__}; "
            "save solution.tensor, or solve with a dict"
        )
