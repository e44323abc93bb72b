"""An identity that can be differentiated in forward mode only, and says so in reverse mode."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "evolve has no reverse mode (jax.grad, jax.vjp, jax.jacrev), since it does not store its steps; "
        "use forward mode: jax.jvp or jax.jacfwd"
    )


# JAX's custom rules give a function either mode, and only a primitive can tell which one is being used.
_identity = Primitive("forward_only")
_identity.def_impl(lambda a: a)
_identity.def_abstract_eval(lambda a: a)
mlir.register_lowering(_identity, lambda _, a: [a])
ad.deflinear2(_identity, _refuse)
batching.primitive_batchers[_identity] = lambda arrays, axes: (_identity.bind(arrays[0]), axes[0])


def forward_only(tree: Any) -> Any:
    """`tree`, with that identity on each of its real or complex arrays."""
    return jax.tree.map(lambda a: _identity.bind(a) if jnp.issubdtype(a.dtype, jnp.inexact) else a, tree)
