"""Our TRAM: propose a rank, solve there, and accept if the score fell."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import select
from jaxtucker.driver.status import Status, code
from jaxtucker.programs.closure import Call
from jaxtucker.programs.flow import choose, when
from jaxtucker.programs.stage import stage
from jaxtucker.solvers.base import staged
from jaxtucker.solvers.grap import RGD
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.solvers.newton import GaussNewton
from jaxtucker.solvers.state import State
from jaxtucker.solvers.stopping import is_same_loss
from jaxtucker.solvers.tram.accuracy import Accuracy
from jaxtucker.solvers.tram.paper import PaperTRAM
from jaxtucker.solvers.tram.proposals import proposed
from jaxtucker.solvers.tram.scores import Score, Significance, Validation
from jaxtucker.solvers.tram.search import Agenda, Proposal, Search
from jaxtucker.solvers.tram.standing import is_catching_up
from jaxtucker.tensor.checks import check_range
from jaxtucker.tensor.modes import divide

# The most products with the Hessian in one step. The rank may soon change, so more would often be wasted.
_LINEAR_STEPS = 30


class TRAM(LineSearchSolver, kw_only=True):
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

    sufficient_decrease: float = GaussNewton.sufficient_decrease
    significance: float = 1.3
    inner_steps: int = 5
    sweeps: int = 16
    rtol: float | None = None
    validation_loss: Any = None

    cone: ClassVar[bool] = False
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
            if not isinstance(self.validation_loss, Call):
                self.__dict__["validation_loss"] = Call.of(self.validation_loss)

    @staticmethod
    def paper(**parameters: Any) -> PaperTRAM:
        """Algorithm 7, with its restart and its check on the objective. See `PaperTRAM`."""
        return PaperTRAM(practical=False, **parameters)

    @staticmethod
    def practical(**parameters: Any) -> PaperTRAM:
        """The flowchart of section 6.6, which the paper's experiments use. See `PaperTRAM`."""
        return PaperTRAM(practical=True, **parameters)

    @staged
    def init(self, f: Any, x0: Any, **options: Any) -> State:
        first = self._inner().init(f, x0, **options)
        criterion = self._score().criterion
        search = Search.of(first, self._held_out(f, first), criterion, self.inner_steps, self.sweeps)
        return first.replace(memory=search, may_stop=np.False_)

    @staged
    def step(self, f: Any, state: State) -> State:
        """The state is the best point so far. Steps are taken from the `trial` in its memory."""
        best, inner, score = state._bare(), self._inner(), self._score()
        # 1. Propose a rank, if the steps at this one have slowed down.
        search = proposed(f, score, inner, state.memory, best)
        # 2. Solve there, for one more step.
        trial = when(search.goes_on, lambda trial: inner.step(f, trial), search.trial)
        # 3. Accept the result if its score is lower than that of the best point, and not thanks to outliers.
        outliers = [score.outliers(f, own, trial) for own in search.each()]
        search, is_accepted, outcome = _judged(score, search, trial, self._held_out(f, trial), outliers, best)
        return choose(is_accepted, best._placed_at(trial), best).replace(memory=search, **outcome)

    def refresh(self, f: Any, state: State) -> State:
        """What the search has concluded holds only for the same data and the same score."""
        best, trial = super().refresh(f, state._bare()), super().refresh(f, state.memory.trial)
        fresh = Search.of(
            trial, self._held_out(f, best), self._score().criterion, self.inner_steps, self.sweeps
        )
        search, stalled = _renewed(state.memory.replace(trial=trial), fresh, state._bare(), best)
        return best.replace(memory=search, stalled=stalled)

    def _inner(self) -> LineSearchSolver:
        """The solver for a fixed rank."""
        options = {name: getattr(self, name) for name in LineSearchSolver.__annotations__}
        is_constant = self.step_size is not None
        return RGD(**options) if is_constant else GaussNewton(linear_steps=_LINEAR_STEPS, **options)

    def _score(self) -> Score:
        if self.validation_loss is not None:
            return Validation()
        return Significance(self.significance) if self.rtol is None else Accuracy(self.rtol)

    def _held_out(self, f: Any, state: State) -> Any:
        if self.validation_loss is None:
            return np.zeros((), state.value.dtype)
        return f.value_with_args(self.validation_loss, state.params)


@stage
def _judged(
    score: Score, search: Search, trial: State, loss: jax.Array, outliers: Any, best: State
) -> tuple[Search, Any, Any]:
    """The search after a step to `trial`, whether that is the new best point, and the state's new fields."""
    before, trial = search.trial, trial.replace(evaluations=sum((n for _, n in outliers), trial.evaluations))
    gain = jnp.maximum(before.value - trial.value, 0)
    outlook = gain * jnp.minimum(divide(trial.stationarity, before.stationarity), 1) ** 2
    pairs = zip(search.agendas, outliers, strict=True)
    agendas = tuple(agenda.replace(outliers=found) for agenda, (found, _) in pairs)
    search = search.replace(trial=trial, agendas=agendas, loss=loss, gain=gain, outlook=outlook)

    found = [(*score.supported_lead(own, best), own.is_rebuilding()) for own in search.each()]
    lead, progress, is_rebuilding = (jnp.stack(column)[search.turn] for column in zip(*found, strict=True))
    # Steps at the rank of the best point lower the objective, so only held-out data can object to them.
    is_behind = (search.is_behind | score.validates) & ~(lead > 0)
    is_hopeless = is_behind & ~is_rebuilding & ~is_catching_up(lead, progress)
    has_won = search.is_behind & ~is_behind

    def advanced(agenda: Agenda) -> Agenda:
        return agenda.replace(
            proposal=jnp.where(has_won, Proposal.GROW, agenda.proposal).astype(jnp.int32),
            since=jnp.where(is_hopeless, search.inner_steps, agenda.since + 1),
            has_ended=agenda.has_ended & ~has_won,
        )

    search = search.replace(
        is_behind=is_behind,
        agendas=tuple(map(advanced, search.agendas)),
        turn=jnp.where(search.is_behind & is_behind, search.turn, (search.turn + 1) % len(search.agendas)),
        best_loss=jnp.where(is_behind, search.best_loss, loss),
    )
    status = jnp.where(is_behind, code(Status.RUNNING), trial.status)
    objection = jnp.stack([agenda.objection for agenda in search.agendas]).max()
    outcome = {
        "step_size": jnp.where(is_behind, 0, trial.step_size),
        "evaluations": trial.evaluations,
        "status": jnp.where(search.goes_on | (objection == Status.RUNNING), status, objection),
        "met_nan": ~is_behind & trial.met_nan,
        "may_stop": ~search.goes_on,
    }
    return search, ~is_behind, outcome


@stage
def _renewed(search: Search, fresh: Search, before: State, best: State) -> tuple[Search, jax.Array]:
    """The search and the best point's `stalled`, after the objective has been evaluated again."""
    is_same = jnp.abs(best.value - before.value) <= search.levels.rounding
    is_same &= (search.criterion == fresh.criterion) & is_same_loss(fresh.best_loss, search.best_loss)

    def renewed(old: Agenda, new: Agenda) -> Agenda:
        # A trial under way goes on, and is judged by the new values.
        return new.replace(
            proposal=jnp.where(search.is_behind, old.proposal, new.proposal), is_first=old.is_first
        )

    trial = fresh.trial.replace(
        status=code(Status.RUNNING), memory=jax.tree.map(jnp.zeros_like, fresh.trial.memory)
    )
    agendas = tuple(map(renewed, search.agendas, fresh.agendas))
    fresh = fresh.replace(trial=trial, is_behind=search.is_behind, agendas=agendas, turn=search.turn)
    search = search.replace(inner_steps=fresh.inner_steps, sweeps=fresh.sweeps)
    return select(is_same, (search, before.stalled), (fresh, code(Status.RUNNING)))
