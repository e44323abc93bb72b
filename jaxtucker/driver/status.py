"""Why a solve stopped."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.programs.flow import is_plain


class Status(enum.IntEnum):
    """Why a solve stopped. `message` says what happened and what to try next."""

    RUNNING = 0
    SMALL_ERROR = 1
    SMALL_GRADIENT = 2
    SMALL_CHANGE = 3
    PRECISION_LIMIT = 4
    MAX_STEPS = 5
    MAX_SECONDS = 6
    LINE_SEARCH_FAILED = 7
    NON_FINITE = 8
    RANK_DEFICIENT = 9
    STOPPED = 10
    BEST_VALIDATION = 11
    RANK_LIMIT = 12
    DEPENDS_ON_FACTORS = 13
    FINISHED = 14
    STEP_TOO_SMALL = 15
    UNDETERMINED = 16
    UNVERIFIED = 17
    TOO_FEW_DATA = 18

    @property
    def message(self) -> str:
        """One or two sentences for the user."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name


def code(status: Status | jax.Array) -> jax.Array:
    """A status as it is stored in a state."""
    return jnp.asarray(status, jnp.int32)


def is_running(status: Any) -> Any:
    """Whether nothing has failed or ended. In a plain call this is decided on the host."""
    return (np if is_plain(status) else jnp).asarray(status) == np.int32(Status.RUNNING)


def first_failure(status: jax.Array, other: Status | jax.Array, applies: Any = True) -> jax.Array:
    """`status`, unless that is still `RUNNING` and the `other` one `applies`."""
    return jnp.where((status == Status.RUNNING) & applies, code(other), status)


def is_success(status: jax.Array) -> jax.Array:
    """Whether a tolerance or the limit of the precision was reached."""
    converged = (status >= Status.SMALL_ERROR) & (status <= Status.PRECISION_LIMIT)
    return converged | (status == Status.BEST_VALIDATION) | (status == Status.FINISHED)


_MESSAGES = {
    Status.RUNNING: "The solve has not stopped yet.",
    Status.SMALL_ERROR: "The training error fell below error_tol.",
    Status.SMALL_GRADIENT: "The projected gradient fell below gradient_tol.",
    Status.SMALL_CHANGE: "A step changed the objective by less than change_tol, and little is left to gain.",
    Status.PRECISION_LIMIT: "What is left to gain is below rounding error. For more digits use float64.",
    Status.MAX_STEPS: "max_steps was reached. Raise it, or go on from this result.",
    Status.MAX_SECONDS: "max_seconds was reached. Raise it, or pass this solution as the start.",
    Status.LINE_SEARCH_FAILED: (
        "No step lowered the objective, though this is no minimum. Check that it is smooth (round off "
        "a kink such as that of abs), that it is bounded below, that its squares fit the precision, and that "
        "any preconditioner is positive."
    ),
    Status.BEST_VALIDATION: "validation_loss no longer improved. This is its best point.",
    Status.RANK_LIMIT: "max_rank is too low to reach rtol, or to show that it is reached. Raise either.",
    Status.UNVERIFIED: (
        "Rounding or the problem's condition hides whether the error is within rtol. Use float64, give a "
        "solver a preconditioner, or raise rtol."
    ),
    Status.TOO_FEW_DATA: (
        "The data are too few to settle the result: much of them is left unexplained and could be signal, or "
        "other tensors fit them as well. Add data or a penalty, or start from a higher rank."
    ),
    Status.DEPENDS_ON_FACTORS: (
        "The objective changes when the same tensor is factored differently, so the result need not be a "
        "minimum. Write it with norm, entries, inner or to_dense, and not with the core or the factors."
    ),
    Status.UNDETERMINED: (
        "The objective hardly depends on the tensor, as when a start far larger than the data survives "
        "between the entries. Start from a smaller tensor or spectral_start, or use TRAM() "
        "or float64."
    ),
    Status.FINISHED: "The last time was reached.",
    Status.STEP_TOO_SMALL: (
        "No time step was short enough for rtol. The solution may blow up. If the field is stiff, move its "
        "stiff part into linear."
    ),
    Status.STOPPED: "The callback asked to stop. This result can be the start of another call.",
    Status.RANK_DEFICIENT: (
        "Algorithm 7 stops where the iterate is nearly rank-deficient but every truncation raises the "
        "objective. Lower its threshold, or use TRAM()."
    ),
    Status.NON_FINITE: (
        "The objective, its gradient or the field was NaN or infinite, as in a blow-up. "
        "The result ends at the last finite iterate, or the start."
    ),
}
