"""A `Solution` or a `State` in a saved file. The stored names are fixed, whatever becomes of the classes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker.geometry.unknowns import listed, per_tensor
from jaxtucker.io.store import unknowns_record, value_record
from jaxtucker.io.store.archive import Placer, Record, fields
from jaxtucker.solvers.memory import StoredMemory, named_memory
from jaxtucker.solvers.solution import History, Solution
from jaxtucker.solvers.state import State

_STATE = "value stationarity step_size steps status met_nan may_stop stalled gradient_tol key"
_HISTORY = "value stationarity step_size evaluations seconds"


def write_solution(solution: Solution) -> Record:
    """The stored fields of `solution`. The histories of all tensors but the first are under `others`."""
    history, params = solution.history, solution.params
    pairs = zip(listed(params, history.rank), listed(params, history.singular_values), strict=True)
    first, *others = ({"rank": rank, "singular_values": list(values)} for rank, values in pairs)
    shared = fields(history, _HISTORY) | {"metric": value_record.write(history.metric)}
    return write_state(solution.state) | {"history": shared | first | {"others": others}}


def read_solution(record: Record, place: Placer) -> Solution:
    """The solution. Before format 4, a history has no `evaluations`."""
    state, past = read_state(record, place), record["history"]
    tensors = [past, *past.get("others", [])]
    history = History(
        rank=per_tensor(state.params, [place(x["rank"]) for x in tensors]),
        singular_values=per_tensor(state.params, [tuple(map(place, x["singular_values"])) for x in tensors]),
        metric=jax.tree.map(place, value_record.read(past["metric"])),
        **{name: jax.tree.map(place, past.get(name)) for name in _HISTORY.split()},
    )
    return Solution(state=state, history=history)


def write_state(state: State) -> Record:
    """The stored fields of `state`."""
    return unknowns_record.write(state.space, state.partials) | {
        "start_norm": jnp.asarray(state.start_norm),
        "downhill": state.downhill,
        "evaluations": jnp.asarray(state.evaluations),
        "state": {name: _write_leaf(leaf) for name, leaf in fields(state, _STATE).items()},
        "memory": {name: _write_leaf(leaf) for name, leaf in named_memory(state.memory).items()},
        "outdated": isinstance(state.memory, StoredMemory) and state.memory.is_outdated,
    }


def read_state(record: Record, place: Placer) -> State:
    """The state, with its solver's memory as arrays by name."""
    space, partials = unknowns_record.read(record, place)
    memory = {name: _read_leaf(leaf, place) for name, leaf in record["memory"].items()}
    return State(
        space=space,
        partials=partials,
        # Before format 4 there is none. It is projected again when the solve goes on.
        downhill=jax.tree.map(place, record.get("downhill")),
        evaluations=place(record.get("evaluations", np.zeros_like(record["state"]["steps"]))),
        memory=StoredMemory(memory, is_outdated=record.get("outdated", True)),
        start_norm=place(record.get("start_norm", np.zeros_like(record["state"]["value"]))),
        **{name: _read_leaf(record["state"][name], place) for name in _STATE.split()},
    )


def _write_leaf(leaf: Any) -> Any:
    array = jnp.asarray(leaf)
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return {"generator": str(jax.random.key_impl(array)), "bits": jax.random.key_data(array)}
    return array


def _read_leaf(stored: Any, place: Placer) -> jax.Array:
    if not isinstance(stored, dict):
        return place(stored)
    if "bfloat16" in stored:  # Up to format 3.
        return place(stored["bfloat16"]).astype(jnp.bfloat16)
    return jax.random.wrap_key_data(place(stored["bits"]), impl=stored["generator"])
