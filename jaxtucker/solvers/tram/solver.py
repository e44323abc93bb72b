"""Our TRAM: inexact Newton steps at a fixed rank, and a review of the rank whenever they slow."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxtucker._closure import Closure
from jaxtucker._pytree import select
from jaxtucker._tracing import Fingerprint, fingerprint
from jaxtucker.driver.status import Status, code
from jaxtucker.geometry.point import Point
from jaxtucker.objectives.base import Objective, value_of
from jaxtucker.objectives.levels import Levels
from jaxtucker.objectives.unknowns import Others, params_of
from jaxtucker.solvers.base import Solver, State, measured
from jaxtucker.solvers.newton import forcing, newton_step
from jaxtucker.solvers.rcg import RCG
from jaxtucker.solvers.tram import review, validation
from jaxtucker.solvers.tram.paper import PaperTRAM
from jaxtucker.solvers.tram.rules import Accuracy, Significance
from jaxtucker.solvers.tram.search import Proposal, Search
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import divide

# A step's linear problem is solved to at least this accuracy, with at most this many products.
_LOOSEST, _LINEAR_STEPS = 0.2, 30


class TRAM(RCG, kw_only=True):
    """The Tucker rank-adaptive method: it finds the rank, up to the bound, for any objective.

    This is our form of section 6. It sees only the objective's derivatives, so neither its scale nor how it
    is written matters. It keeps a component that lowers the objective by more than its parameters could by
    fitting noise, so the objective can rise at a rank decrease. It takes the keywords of `LineSearchSolver`.
    The paper's forms are `TRAM.paper()` and `TRAM.practical()`.

    Attributes:
        significance: Scales that threshold. With 0 every component that lowers the objective is kept.
        inner_steps: The most steps between two reviews of the rank.
        sweeps: The most sweeps of the fit of rank 1 that a new component starts from.
        rtol: In place of the test against noise, take the rank that this relative error needs. It is for
            singular values that decay without end, as those of a differential equation's solution do.
        validation_loss: In place of that test, go by this function, which is called like the objective and
            with its `args`. The result is the point at which it was lowest.
    """

    significance: float = 1.3
    inner_steps: int = 5
    sweeps: int = 16
    rtol: float | None = None
    validation_loss: Any = None

    adapts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("significance", self.significance, 0, float("inf"), closed=True)
        check_range("inner_steps", self.inner_steps, 0, float("inf"))
        check_range("sweeps", self.sweeps, 0, float("inf"), closed=True)
        check_range("rtol", self.rtol, 0, 1)
        if self.validation_loss is not None:
            if self.rtol is not None:
                raise ValueError("rtol and validation_loss each choose the rank; give only one of them")
            if not isinstance(self.validation_loss, Closure):
                self.__dict__["validation_loss"] = Closure.of(self.validation_loss)

    @staticmethod
    def paper(**parameters: Any) -> PaperTRAM:
        """Algorithm 7, with its restart and its check on the objective. See `PaperTRAM`."""
        return PaperTRAM(practical=False, **parameters)

    @staticmethod
    def practical(**parameters: Any) -> PaperTRAM:
        """The flowchart of section 6.6, which the paper's experiments use. See `PaperTRAM`."""
        return PaperTRAM(practical=True, **parameters)

    def _traced(self, args: tuple[Any, ...], point: Point, others: Others | None) -> Solver:
        solver, loss = super()._traced(args, point, others), self.validation_loss
        if loss is None:
            return solver
        like = jax.eval_shape(params_of, point.tensor, others)
        return solver.replace(validation_loss=(loss.with_args(args) if args else loss).traced(like))

    def _current(self, f: Objective, point: Point, others: Others | None) -> tuple[Fingerprint, ...]:
        if self.validation_loss is None:
            return super()._current(f, point, others)
        own = fingerprint(lambda *a: value_of(*a), self.validation_loss, point.tensor, others)
        return *super()._current(f, point, others), own

    def _start(self, f: Objective, state: State) -> State:
        zero, no, unknown = jnp.zeros_like(state.value), jnp.array(False), jnp.full_like(state.value, jnp.inf)
        inner_steps, sweeps = (
            jnp.minimum(n, 2**30).astype(jnp.int32) for n in (self.inner_steps, self.sweeps)
        )
        search = Search(
            work=super()._start(f, state),
            rank=state.rank,
            levels=Levels(zero, zero, zero, zero, zero),
            gain=unknown,
            outlook=unknown,
            radius=unknown,
            since=inner_steps,
            in_trial=no,
            proposal=jnp.int32(Proposal.GROW),
            inspected=jnp.int32(0),
            best_noise=zero,
            rested=no,
            score=zero if self.validation_loss is None else jnp.fmin(self._score(state), jnp.inf),
            inner_steps=inner_steps,
            sweeps=sweeps,
        )
        return state.replace(memory=search, may_stop=no)

    def _migrated(self, stored: dict[str, Any]) -> dict[str, Any] | None:
        """Files in formats 1 and 2 hold a search state that does not fit this one."""
        return None if ".trial" in stored else stored

    def _refresh(self, f: Objective, state: State) -> State:
        work = super()._refresh(f, state.memory.work)
        return super()._refresh(f, state).replace(memory=state.memory.replace(work=work))

    def _score(self, state: State) -> jax.Array:
        return value_of(self.validation_loss, state.tensor, state.others)

    def _advance(self, f: Objective, state: State) -> State:
        search = state.memory.replace(work=state.memory.work.replace(steps=state.steps))
        if self.validation_loss is not None:
            search, done = validation.grown(f, search)
            search = self._step(f, search)
            search = validation.scored(search, self._score(search.work))
            status = jnp.where(search.score < jnp.inf, Status.BEST_VALIDATION, Status.NON_FINITE)
            return _shown(state, search, done).replace(status=code(jnp.where(done, status, Status.RUNNING)))

        rule = Significance(self.significance) if self.rtol is None else Accuracy(self.rtol)
        ending = ~search.in_trial & search.is_stalled(state)
        search = review.reviewed(f, rule, search, state)
        done = ending & (search.proposal == Proposal.NONE) & (search.rank == state.rank).all()
        done &= search.work.may_stop
        search = jax.lax.cond(done, lambda: search, lambda: review.judged(rule, self._step(f, search), state))
        state = _shown(state, search, done)
        return state.replace(
            status=jnp.where(done & rule.falls_short(f, search), code(Status.RANK_LIMIT), state.status)
        )

    def _step(self, f: Objective, search: Search) -> Search:
        """One step towards `search.rank`. Where the gradient is a good step, the linear solve ends at it."""
        work, rank = search.work, search.rank
        g, precondition = work._gradient(rank), self._preconditioner(f, work, rank)
        continues, radius = work.memory.slope > 0, search.radius
        if self.step_size is None:
            tolerance = forcing(g._length(), jnp.where(continues, work.memory.descent._length(), 0))
            radius, product = jnp.where(continues, radius, jnp.inf), work._model(f).hessian(rank)
            z, length, _ = newton_step(
                product, g, rank, precondition, jnp.minimum(tolerance, _LOOSEST), _LINEAR_STEPS, radius
            )
            z = select(z._dot(g) > 0, z, g)
        else:
            z, length = precondition(g), radius
        # Conjugate directions make up for the manifold's curvature, which the model leaves out.
        new = measured(self, self._conjugate_step(f, work, rank, g, z))
        gain = new.step_size * g._dot(new.memory.direction) / 2
        return search.replace(
            work=super()._rescaled(f, new),
            rank=new.rank,
            gain=gain,
            outlook=gain * jnp.minimum(divide(new.stationarity, g._length()), 1) ** 2,
            radius=jnp.where((new.step_size < 0.5) & (length > 0), 2 * new.step_size * length, 4 * radius),
            since=search.since + 1,
        )

    def _rescaled(self, f: Objective, state: State) -> State:
        """Only the first state is rescaled here. After that, `_step` rescales `work` itself."""
        return super()._rescaled(f, state) if state.memory is None else state


def _shown(state: State, search: Search, may_stop: jax.Array) -> State:
    """The solver's state, which follows the search except during a trial."""
    work, follows = search.work, ~search.in_trial
    return state._taking(follows, work).replace(
        step_size=jnp.where(follows, work.step_size, 0),
        status=jnp.where(follows, work.status, code(Status.RUNNING)),
        met_nan=follows & work.met_nan,
        may_stop=may_stop,
        memory=search,
    )
