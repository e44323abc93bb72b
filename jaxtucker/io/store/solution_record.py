"""A `Solution` in a saved file. The stored names are fixed, whatever becomes of the classes."""

import jax

from jaxtucker.geometry.unknowns import listed, per_tensor
from jaxtucker.io.store import state_record, value_record
from jaxtucker.io.store.archive import Placer, Record, fields
from jaxtucker.solvers.solution import History, Solution

_HISTORY = "value stationarity step_size evaluations seconds"


def write(solution: Solution) -> Record:
    """The stored fields of `solution`. The histories of all tensors but the first are under `others`."""
    history, params = solution.history, solution.params
    pairs = zip(listed(params, history.rank), listed(params, history.singular_values), strict=True)
    first, *others = ({"rank": rank, "singular_values": list(values)} for rank, values in pairs)
    shared = fields(history, _HISTORY) | {"metric": value_record.write(history.metric)}
    return state_record.write(solution.state) | {"history": shared | first | {"others": others}}


def read(record: Record, place: Placer) -> Solution:
    """The solution. Before format 4, a history has no `evaluations`."""
    state, past = state_record.read(record, place), record["history"]
    tensors = [past, *past.get("others", [])]
    history = History(
        rank=per_tensor(state.params, [place(x["rank"]) for x in tensors]),
        singular_values=per_tensor(state.params, [tuple(map(place, x["singular_values"])) for x in tensors]),
        metric=jax.tree.map(place, value_record.read(past["metric"])),
        **{name: jax.tree.map(place, past.get(name)) for name in _HISTORY.split()},
    )
    return Solution(state=state, history=history)
