"""A solver's memory in the form in which it is stored."""

from typing import Any

import jax


@jax.tree_util.register_pytree_node_class
class StoredMemory(dict[str, Any]):
    """A solver's memory as arrays by name, which is how it comes from a file."""

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], arrays: Any) -> "StoredMemory":
        return cls(zip(names, arrays, strict=True))


def named_memory(memory: Any) -> dict[str, Any]:
    """A solver's memory as arrays by name, the form in which it is stored. That form stays as it is."""
    if isinstance(memory, StoredMemory):
        return memory
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(memory)}
