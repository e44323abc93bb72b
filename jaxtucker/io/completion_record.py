"""A `Completion` in a saved file. The stored names are fixed, whatever becomes of the classes."""

from jaxtucker.completion.holdout import Gaps
from jaxtucker.completion.result import Completion
from jaxtucker.completion.sample import Sample
from jaxtucker.completion.trials import Trial
from jaxtucker.io import labels_record, tensor_record
from jaxtucker.io.archive import Placer, Record
from jaxtucker.io.labelled import LabelledCompletion, with_labels
from jaxtucker.tensor.checks import check_indices


def write(fit: Completion) -> Record:
    """The stored fields of `fit`."""
    sample, error = fit._sample, fit.validation_error
    return {
        "tensor": tensor_record.write(fit.tensor),
        "validation_error": None if error is None else _number(error),
        "path": [_write_trial(trial) for trial in fit.path],
        "gaps": {"kind": fit.gaps.kind, "mode": fit.gaps.mode, "length": fit.gaps.length},
        "timed_out": fit.timed_out,
        "entries": {"indices": sample.indices, "values": sample.values, "weights": sample.weights},
        "labels": labels_record.write(fit._labels) if isinstance(fit, LabelledCompletion) else None,
    }


def read(record: Record, place: Placer) -> Completion:
    """The model. Its known entries stay on the host, in their own precision."""
    tensor = tensor_record.read(record["tensor"], place)
    error, gaps, entries = record["validation_error"], record["gaps"], record["entries"]
    indices = check_indices(entries["indices"], tensor.shape)
    fit = Completion(
        tensor=tensor,
        validation_error=None if error is None else float(error),
        path=tuple(map(_read_trial, record["path"])),
        gaps=Gaps(kind=gaps["kind"], mode=gaps["mode"], length=gaps["length"]),
        timed_out=record["timed_out"],
        _sample=Sample(indices, entries["values"], entries["weights"], tensor.shape),
    )
    if record["labels"] is None:
        return fit
    return with_labels(fit, labels_record.read(record["labels"], tensor.shape))


def _number(value: float) -> float | str:
    """JSON has no infinity, which is the error of a fit that failed."""
    return float(value) if abs(value) < float("inf") else str(float(value))


def _write_trial(trial: Trial) -> Record:
    return {
        "stage": trial.stage,
        "bound": trial.bound,
        "rank": trial.rank,
        "penalty": [_number(level) for level in trial.penalty],
        "smoothness": [[mode, _number(weight)] for mode, weight in trial.smoothness.items()],
        "power": _number(trial.power),
        "offsets": trial.offsets,
        "flat": trial.flat,
        "error": _number(trial.error),
        "accepted": trial.accepted,
    }


def _read_trial(record: Record) -> Trial:
    return Trial(
        stage=record["stage"],
        bound=tuple(record["bound"]),
        rank=tuple(record["rank"]),
        penalty=tuple(map(float, record["penalty"])),
        smoothness={mode: float(weight) for mode, weight in record["smoothness"]},
        power=float(record["power"]),
        offsets=record["offsets"],
        flat=tuple(record["flat"]),
        error=float(record["error"]),
        accepted=record["accepted"],
    )
