"""`save` and `load`.

`archive.py` is the container. Each kind of object has a record, a module whose `write` gives JSON values
and arrays, and whose `read` takes them back from any format. `tensor_record.py` is the shortest.
"""

import os
import warnings
from typing import Any

from jaxtucker.completion.result.completion import Completion
from jaxtucker.io.atomic import PathLike
from jaxtucker.io.store import archive, completion_record, solve_record, tensor_record
from jaxtucker.solvers.solution import Solution
from jaxtucker.solvers.state import State
from jaxtucker.tensor.tucker import TuckerTensor

_KINDS: dict[str, tuple[type, Any, Any]] = {
    "tensor": (TuckerTensor, tensor_record.write, tensor_record.read),
    "solution": (Solution, solve_record.write_solution, solve_record.read_solution),
    "state": (State, solve_record.write_state, solve_record.read_state),
    "completion": (Completion, completion_record.write, completion_record.read),
}


def save(path: PathLike, x: TuckerTensor | Solution | State | Completion) -> None:
    """Write a tensor, a solution, a state or a fitted model to exactly `path`, for any later `load`.

    An existing file is replaced only once the new one is whole and has been read back, and never if it is
    write-protected. A model's file includes the known entries and the labels, but nothing that a mask hid.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"save takes the path first, but was given a {type(path).__name__}")
    for kind, (cls, write, _) in _KINDS.items():
        if isinstance(x, cls):
            content = {"kind": kind, "content": write(x)}
            return archive.write(path, content, lambda stored: _read(stored, archive.Placer()))
    raise TypeError(
        f"save takes a TuckerTensor, a Solution, a State or a Completion, not {type(x).__name__}; "
        "for Observations use write_tns"
    )


def load(path: PathLike) -> Any:
    """The `TuckerTensor`, `Solution`, `State` or `Completion` that `save` wrote. No code in it is run.

    A damaged, foreign or newer file raises `ValueError`. While x64 is off, float64 is rounded to
    float32 with a warning.
    """
    with open(path, "rb") as file:
        stored, place = archive.read(file, path), archive.Placer()
    with archive.damage_reported(path):
        x = _read(stored, place)
    if place.loss:
        raise ValueError(f"{path} holds float64, and x64 is off: {place.loss}")
    if place.rounded:
        advice = 'to keep it, call jax.config.update("jax_enable_x64", True) first'
        warnings.warn(f"{path} holds float64, rounded to float32 because x64 is off; {advice}", stacklevel=2)
    return x


def _read(stored: archive.Record, place: archive.Placer) -> Any:
    return _KINDS[stored["kind"]][2](stored["content"], place)
