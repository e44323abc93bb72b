"""A solver's memory in the form in which it is stored: arrays by name."""

from typing import Any

import jax

from jaxtucker._pytree import Pytree, static

RESTART_ADVICE = "To start afresh from its result, pass solution.tensor, or solution.params"


class StoredMemory(Pytree):
    """A solver's memory as it comes from a file.

    Attributes:
        is_outdated: Whether the file is of an earlier format, in which the solver may have kept other arrays.
    """

    arrays: dict[str, Any]
    is_outdated: bool = static()


def named_memory(memory: Any) -> dict[str, Any]:
    """A solver's memory as arrays by name."""
    if isinstance(memory, StoredMemory):
        return memory.arrays
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(memory)}


def fitted_memory(memory: Any, fresh: Any, solver: str) -> Any:
    """`memory` in the structure of a solver's `fresh` one. An outdated one is dropped if it differs."""
    have, need = named_memory(memory), named_memory(fresh)
    is_outdated = isinstance(memory, StoredMemory) and memory.is_outdated
    fits = all(name in have and jax.numpy.shape(have[name]) == jax.numpy.shape(a) for name, a in need.items())
    if fits and (is_outdated or len(have) == len(need)):
        return jax.tree.unflatten(jax.tree.structure(fresh), [have[name] for name in need])
    if is_outdated:
        return fresh
    raise ValueError(f"this solution comes from another solver than {solver}. {RESTART_ADVICE}")
