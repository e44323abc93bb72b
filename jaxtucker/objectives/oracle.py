"""An objective as a function of the unknowns and of a *move* away from them.

There are four kinds of move, and every derivative that a solver needs is one of a move. Each kind gives the
tensor another rank, so a user's function is traced once for each.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtucker._pytree import Pytree, static
from jaxtucker.geometry.spaces import Space
from jaxtucker.geometry.tangent import plus_velocity
from jaxtucker.geometry.unknowns import flattened, is_tensor, map_tensors
from jaxtucker.objectives.base import TensorObjective, value_and_descent, value_of, weighted_sum
from jaxtucker.objectives.expansion import Expansion, Loan, Tap, Term
from jaxtucker.programs.closure import Closure
from jaxtucker.programs.stage import hot_stage, stage
from jaxtucker.tensor.modes import times
from jaxtucker.tensor.tucker import TuckerTensor, product_rule, side_by_side

Vectors = tuple[jax.Array, ...]
# A kind of move: from a tensor and the move's arguments, the moved tensor and its terms.
Move = Callable[..., tuple[TuckerTensor, list[Any]]]


def stay(x: TuckerTensor) -> tuple[TuckerTensor, list[Any]]:
    """X itself, for the value and the gradient."""
    return x, []


def tangent(x: TuckerTensor, velocity: Any, t: Any) -> tuple[TuckerTensor, list[Any]]:
    """X + t V for a vector of the tangent cone. V's entries do not depend on t, and so are read only once."""
    total = plus_velocity(x, x.core, jax.tree.map(lambda a: times(a, t), velocity))
    return total, [Term(1.0, x), Term(t, x, velocity, vanishes=True)]


def rank_one(x: TuckerTensor, move: tuple[Vectors, Vectors, Vectors, Any]) -> tuple[TuckerTensor, list[Any]]:
    """X + t Z + D. Z is an outer product, and D is the `change` of the outer product of the `anchors`."""
    anchors, change, probe, t = move
    y, z = outer(anchors), outer(probe)
    velocity = y.replace(core=jnp.zeros_like(y.core), factors=change)
    total = side_by_side(
        side_by_side(x, z.replace(core=times(z.core, t))), product_rule(y, velocity.core, change)
    )
    return total, [Term(1.0, x), Term(t, z, vanishes=True), Term(1.0, y, velocity, vanishes=True)]


def tapped(x: TuckerTensor, move: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[TuckerTensor, list[Any]]:
    """X with a `Tap`, for the spectral method."""
    return x, [Term(1.0, x), Tap(1.0, *move, x.shape)]


def outer(vectors: Vectors) -> TuckerTensor:
    """The outer product of columns."""
    return TuckerTensor(jnp.ones((1,) * len(vectors), vectors[0].dtype), vectors)


class Oracle(Pytree):
    """A weighted sum of the library's objectives and of traced functions, for one kind of move.

    Attributes:
        is_smooth: Whether autodiff gives the second derivatives. If not, they are differences of gradients.
        width: The number of leading columns that the objective gets, or `None` for all. The rest are unused.
        place: That of the tensor which a move of rank 1 or a tap applies to. The other unknowns stay.
    """

    weights: tuple[Any, ...]
    terms: tuple[TensorObjective | Closure, ...]
    kind: Move = static()
    is_smooth: bool = static()
    width: int | None = static()
    place: int | None = static()

    def __call__(self, params: Any, *move: Any) -> jax.Array:
        def value(term: Any) -> jax.Array:
            if isinstance(term, Closure):
                return term(params, *move)
            return value_of(term, self.moved(Loan(), params, *move))

        return weighted_sum([(weight, value(term)) for weight, term in self.pairs()])

    def moved(self, loan: Loan | None, params: Any, *move: Any) -> Any:
        """What the objective is called with. Without a `loan` that holds plain tensors."""
        params, move = map_tensors(self._narrowed, (params, move))
        unknowns, tree = flattened(params)

        def expanded(total: TuckerTensor, terms: list[Any]) -> TuckerTensor:
            # Differences of gradients take the objective to a D that is not 0.
            terms = [t if self.is_smooth or isinstance(t, Tap) else t.replace(vanishes=False) for t in terms]
            return total if loan is None else Expansion.of(total, terms, loan)

        def moved(place: int, a: Any) -> Any:
            if self.kind is tangent:
                # A tangent move has the structure of the unknowns, and moves all of them.
                w, t = tree.flatten_up_to(move[0])[place], move[1]
                return expanded(*tangent(a, w, t)) if is_tensor(a) else a + times(w, t)
            if not is_tensor(a):
                return a
            return expanded(*(self.kind(a, *move) if place == self.place else stay(a)))

        return tree.unflatten([moved(place, a) for place, a in enumerate(unknowns)])

    def _narrowed(self, x: TuckerTensor) -> TuckerTensor:
        kept = slice(self.width)
        return x.replace(core=x.core[(kept,) * x.ndim], factors=tuple(u[:, kept] for u in x.factors))

    def pairs(self) -> list[tuple[Any, Any]]:
        """Each term after its weight."""
        return list(zip(self.weights, self.terms, strict=True))

    def only(self, term: Any) -> "Oracle":
        """The oracle of one of the terms, without its weight."""
        return self.replace(weights=(1.0,), terms=(term,))

    def near(self, space: Space) -> "Oracle":
        """The oracle whose second derivatives solvers take at this point."""
        point = space._tuckers[0].point  # The library's objectives are for one tensor.
        return self.replace(terms=tuple(t if isinstance(t, Closure) else t.near(point) for t in self.terms))

    @stage
    def value(self, params: Any) -> jax.Array:
        """The objective, at unknowns whose tensors have their bounds' shapes."""
        return self(params)

    @hot_stage
    def descent(self, space: Space) -> tuple[jax.Array, Any]:
        """The value, and the partials of −∇f in the core, the factors and the arrays."""

        def of_term(term: Any) -> tuple[jax.Array, Any]:
            if isinstance(term, Closure) or (known := term.descent(space._tuckers[0].point)) is None:
                return value_and_descent(self.only(term), space.params)
            return known[0], space._alone(space._only_place, known[1])

        return weighted_sum([(weight, of_term(term)) for weight, term in self.pairs()])
