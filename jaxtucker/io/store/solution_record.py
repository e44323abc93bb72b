"""A `Solution` in a saved file. The stored names are fixed, whatever becomes of the classes."""

import jax

from jaxtucker.io.store import state_record, value_record
from jaxtucker.io.store.archive import Placer, Record
from jaxtucker.solvers.solution import History, Solution

_HISTORY = ("value", "stationarity", "step_size", "evaluations", "rank", "seconds")


def write(solution: Solution) -> Record:
    """The stored fields of `solution`."""
    history = solution.history
    return state_record.write(solution.state) | {
        "history": {name: getattr(history, name) for name in _HISTORY}
        | {"singular_values": list(history.singular_values), "metric": value_record.write(history.metric)},
    }


def read(record: Record, place: Placer) -> Solution:
    """The solution. Before format 4, a history has no `evaluations`."""
    past = record["history"]
    history = History(
        singular_values=tuple(map(place, past["singular_values"])),
        metric=jax.tree.map(place, value_record.read(past["metric"])),
        **{name: jax.tree.map(place, past.get(name)) for name in _HISTORY},
    )
    return Solution(state=state_record.read(record, place), history=history)
