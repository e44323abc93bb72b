"""Frozen dataclasses that are JAX pytrees."""

import dataclasses
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

T = TypeVar("T")


def static(**kwargs: Any) -> Any:
    """Declare a field that belongs to the pytree's structure: a new value compiles again."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


def assemble(cls: type[T], fields: dict[str, Any]) -> T:
    """An instance with these fields, which are not validated."""
    self = object.__new__(cls)
    self.__dict__.update(fields)
    return self


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Pytree:
    """Base class that makes each subclass a frozen dataclass and a pytree.

    `__post_init__` runs for the constructor only. JAX rebuilds pytrees around batched arrays
    and placeholders, which no validation would accept.
    """

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=kw_only)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(f.name for f in fields if f.metadata.get("static"))
        data = tuple(f.name for f in fields if not f.metadata.get("static"))

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            read = self.__dict__.__getitem__
            return [*map(read, data)], tuple(map(read, fixed))

        def flatten_with_keys(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(self)
            return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), structure

        def unflatten(aux: tuple[Any, ...], children: Any) -> Any:
            return assemble(cls, dict(zip(fixed + data, (*aux, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. The new values are not validated."""
        if unknown := changes.keys() - self.__dict__.keys():
            raise TypeError(f"{type(self).__name__} has no field {sorted(unknown)[0]!r}")
        return assemble(type(self), self.__dict__ | changes)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = [f.name for f in fields if getattr(self, f.name) is not f.default]
        return f"{type(self).__name__}({', '.join(f'{n}={_brief(getattr(self, n))}' for n in shown)})"


def _brief(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_brief, value))})"
    if getattr(value, "ndim", 0) and not isinstance(value, Pytree):
        return f"{value.dtype}{list(value.shape)}"
    return str(value)


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def all_finite(tree: Any) -> jax.Array:
    """Whether no leaf holds NaN or infinity."""
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def is_concrete(tree: Any) -> bool:
    """Whether the values can be read on the host, as they cannot under a transformation."""
    return not any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))
