"""`Problem`: an objective for the length of one call, with all that has been traced of it in that call."""

import contextlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxtucker._pytree import static
from jaxtucker.geometry.spaces import Space
from jaxtucker.geometry.unknowns import is_tensor, tensor_of
from jaxtucker.objectives.base import PICK_ONE, Function, Objective, TensorObjective, as_objective, value_of
from jaxtucker.objectives.expansion import Loan
from jaxtucker.objectives.oracle import Move, Oracle, stay
from jaxtucker.programs.closure import Call, Closure
from jaxtucker.programs.flow import is_plain, is_shape
from jaxtucker.programs.key import array_key
from jaxtucker.programs.stage import signature
from jaxtucker.sampling.planning import Layouts

# Operations through which autodiff may find no second derivative, or a wrong one.
_FIRST_ORDER_ONLY = frozenset({"custom_vjp_call", "pure_callback", "io_callback", "ffi_call"})
_MANY = 2**18
# Each width compiles the oracles again, so the widths are powers of 2, from this one on.
_NARROWEST = 8
FAILS_WHEN_PADDED = (
    "the objective fails when the tensor has a larger core. It must depend only on the tensor, and not on "
    "the core or the factors, which solvers pad and rotate. Write it with norm, entries, inner or to_dense"
)


class Problem(Objective):
    """What a solver's `init` and `step` get as `f`. It is called like the objective, without the `args`.

    Attributes:
        objective: The user's function with its `args`.
        args: Those, for other functions that get them too.
        layouts: For indices that the function closes over, or `None` if sorting them would not pay.
        state: The state from which a step that is being traced has started.
        closures: The functions that have been traced, by function and shapes.
        copies: The NumPy arrays in them, on the device.
        first_limit: The highest rank at the start, for a rehearsal, which cannot read it from the state.
    """

    objective: Objective = static()
    args: tuple[Any, ...] = static()
    layouts: Layouts | None = static()
    state: Any = static(default=None)
    closures: dict[Hashable, Closure] = static(default_factory=dict)
    copies: dict[Hashable, jax.Array] = static(default_factory=dict)
    first_limit: int = static(default=1)

    @classmethod
    def of(cls, f: Function, args: tuple[Any, ...] = (), layouts: Layouts | None = None) -> "Problem":
        """A problem of which nothing has been traced yet, unless `f` is one already."""
        return f if isinstance(f, Problem) and not args else cls(as_objective(f, args), args, layouts)

    def __call__(self, params: Any) -> jax.Array:
        if is_tensor(params) and self.state is not None and not is_tensor(self.state.params):
            raise TypeError(
                "the unknowns are a pytree, but the solver calls f with the tensor alone. Use state.params, "
                "or the flat vectors of state.space, which hold all the unknowns"
            )
        return self.oracle(stay, params)(params)

    def minibatch(self, key: jax.Array, size: int) -> Objective | None:
        return self.objective.minibatch(key, size)

    def error(self, value: jax.Array) -> jax.Array | None:
        return self.compiled(_error, value)

    @property
    def dtype(self) -> np.dtype | None:
        return self.objective.dtype

    def oracle(self, kind: Move, at: Any, *move: Any, place: int | None = None) -> Oracle:
        """The oracle for this kind of move, at the shapes of `move` and of a `Space` or of the unknowns."""
        params, width = (at.params, self._width(at)) if isinstance(at, Space) else (at, None)
        weights, terms = zip(*self.objective._terms(), strict=True)
        oracle = Oracle(weights, (), kind, kind is stay or self.is_smooth(params), width, place)
        if any(isinstance(term, TensorObjective) for term in terms):
            tensor_of(params, PICK_ONE)
        like = params, *move
        traced = (t if isinstance(t, TensorObjective) else self._term(t, oracle, *like) for t in terms)
        return oracle.replace(terms=tuple(traced))

    def is_smooth(self, params: Any) -> bool:
        """Whether autodiff gives the objective's second derivatives."""
        closures = (term for term in self.oracle(stay, params).terms if isinstance(term, Closure))
        return all(_FIRST_ORDER_ONLY.isdisjoint(closure.code.primitives) for closure in closures)

    def is_costly(self, params: Any) -> bool:
        """Whether the objective has so many data that evaluating it takes most of a step's time."""
        return max(map(np.size, jax.tree.leaves(self.oracle(stay, params)))) >= _MANY

    def _width(self, space: Space) -> int | None:
        """With many data, a plain call reads only the columns in use, so that a loose bound costs no time."""
        bound, limits = max(max(t.position.rank) for t in space._tuckers), [t.limit for t in space._tuckers]
        if 0.75 * bound < _NARROWEST or not is_plain(limits):
            return None
        used = self.first_limit if any(map(is_shape, limits)) else int(np.concatenate(limits).max())
        width = max(_NARROWEST, 1 << (used - 1).bit_length())
        return width if width <= 0.75 * bound and self.is_costly(space.params) else None

    def closure(self, name: Hashable, trace: Callable[[], Closure], *like: Any) -> Closure:
        """`trace()`, unless it has been called for this name at the shapes of `like`."""
        leaves, tree = jax.tree.flatten(like)
        if (key := (name, tree, signature(leaves))) not in self.closures:
            closure = trace()
            self.closures[key] = closure.replace(constants=tuple(map(self._placed, closure.constants)))
        return self.closures[key]

    def compiled(self, function: Callable[..., Any], *inputs: Any, owner: Any = None) -> Any:
        """`function(f, *inputs)` as one program. An `owner`, such as a solver, is passed before `f`."""

        def whole(owners: Any, objective: Objective, args: Any, *inputs: Any) -> Any:
            return function(*owners, Problem(objective, args, self.layouts), *inputs)

        call = jax.tree_util.Partial(whole, () if owner is None else (owner,), self.objective, self.args)
        return self.closure((function, owner), lambda: Closure.of(call, *inputs), *inputs).compiled(*inputs)

    def value_with_args(self, function: Call, params: Any) -> jax.Array:
        """Another function that is called like the objective, such as a validation loss."""
        return self.compiled(_value_with_args, params, owner=function)

    def _term(self, term: Objective, oracle: Oracle, *like: Any) -> Closure:
        kind = oracle.kind

        def trace(loan: Loan | None) -> Closure:
            def value(*inputs: Any) -> jax.Array:
                return value_of(inputs[-1], oracle.moved(loan, *inputs[:-1]))

            closure = Closure.of(Call.of(value, term), *like, derivatives=2)
            if loan is not None and kind is stay and "custom_vjp_call" in closure.code.primitives:
                jax.eval_shape(lambda closure, params: jax.grad(closure)(params), closure, *like)
            return closure

        def traced() -> Closure:
            # A function that needs the very pytree structure of a `TuckerTensor` gets a plain one.
            with contextlib.suppress(TypeError, ValueError):
                return trace(Loan.of(self.layouts))
            return trace(None)

        try:
            return self.closure((term, kind, oracle.width, oracle.place), traced, *like)
        except (TypeError, ValueError) as error:
            if kind is stay:
                raise
            raise TypeError(FAILS_WHEN_PADDED) from error

    def _placed(self, constant: Any) -> Any:
        """A NumPy array is copied to the device, once for all the closures that hold it."""
        if isinstance(constant, jax.Array | float):
            return constant
        if (key := array_key(constant)) not in self.copies:
            with jax.ensure_compile_time_eval():
                self.copies[key] = jax.device_put(np.array(constant, jax.typeof(constant).dtype))
        return self.copies[key]


def _value_with_args(function: Call, f: Problem, params: Any) -> jax.Array:
    return value_of(lambda params: function(params, *f.args), params)


def _error(f: Problem, value: jax.Array) -> jax.Array | None:
    return f.objective.error(value)
