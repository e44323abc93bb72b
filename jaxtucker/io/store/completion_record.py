"""A `Completion` in a saved file. The stored names are fixed, whatever becomes of the classes."""

import numpy as np

from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.basics.offsets import Offsets
from jaxtucker.completion.basics.options import Gaps
from jaxtucker.completion.candidates.base import Trial
from jaxtucker.completion.result.completion import Completion
from jaxtucker.completion.result.fitted import FittedModel
from jaxtucker.completion.scaling.scale import Scale
from jaxtucker.completion.uncertainty.assessment import Assessment
from jaxtucker.completion.uncertainty.calibration import Calibration
from jaxtucker.completion.uncertainty.dependence import Dependence
from jaxtucker.completion.uncertainty.error_model import ErrorModel
from jaxtucker.io.store import labels_record, mixture_record, tensor_record, value_record
from jaxtucker.io.store.archive import Placer, Record, fields
from jaxtucker.sampling.sample import Sample
from jaxtucker.tensor.checks import check_indices

_SCALE = "mode centre spread low high"


def write(fit: Completion) -> Record:
    """The stored fields of `fit`."""
    fitted, sample, error = fit._fitted, fit._fitted.sample, fit.validation_error
    return {
        "tensor": tensor_record.write(fit._tensor),
        "validation_error": None if error is None else _number(error),
        "path": [_write_trial(trial) for trial in fit.path],
        "gaps": fields(fit.gaps, "kind mode length"),
        "timed_out": fit.timed_out,
        "entries": fields(sample, "indices values weights"),
        "model": tensor_record.write(fitted.model),
        "scale": fields(fitted.scale, _SCALE),
        "assessment": None if fitted.assessment is None else _write_assessment(fitted.assessment),
        "mixture": fitted.mixture and mixture_record.write(fitted.mixture),
        "labels": None if fit._labels is None else labels_record.write(fit._labels, sample),
    }


def read(record: Record, place: Placer) -> Completion:
    """The model. Its known entries stay on the host, in their own precision."""
    tensor = tensor_record.read(record["tensor"], place)
    error, entries = record["validation_error"], record["entries"]
    indices = check_indices(entries["indices"], tensor.shape)
    sample = Sample(indices, entries["values"], entries["weights"], tensor.shape)
    record = record if "model" in record else _from_format_1(record, sample)
    model = HostTucker(record["model"]["core"], tuple(record["model"]["factors"]))
    if model.shape != tensor.shape:
        raise ValueError(f"the model has shape {model.shape}, but its tensor {tensor.shape}")
    fitted = FittedModel(
        sample=sample,
        model=model,
        scale=Scale(**record["scale"]),
        assessment=None if record["assessment"] is None else _read_assessment(record["assessment"]),
        mixture=mixture_record.read(record["mixture"], model) if record.get("mixture") else None,
    )
    return Completion(
        _tensor=tensor,
        validation_error=None if error is None else float(error),
        path=tuple(map(_read_trial, record["path"])),
        gaps=Gaps(**record["gaps"]),
        timed_out=record["timed_out"],
        _fitted=fitted,
        _labels=None if record["labels"] is None else labels_record.read(record["labels"], tensor.shape),
    )


def _from_format_1(record: Record, sample: Sample) -> Record:
    """Format 1 has only the tensor, in one unit and with no bounds and no calibration."""
    scale, tensor = Scale.of(sample, None), record["tensor"]
    factors = [u.astype(float) for u in tensor["factors"]]
    model = {"core": tensor["core"].astype(float) / scale.spread, "factors": factors}
    return record | {"model": model, "scale": fields(scale, _SCALE), "assessment": None}


def _write_assessment(assessment: Assessment) -> Record:
    calibration, dependence = assessment.model
    return {
        **fields(assessment, "wild shares errors notes max_rank"),
        **fields(calibration, "slopes quantiles edges"),
        "positions": list(assessment.positions.items()),
        "effects": calibration.effects.modes,
        "least": np.asarray(calibration.least),
        "keywords": value_record.write(assessment.keywords),
        "dependence": dependence and fields(dependence, "sides variances"),
    }


def _read_assessment(record: Record) -> Assessment:
    return Assessment(
        positions=dict(record["positions"]),
        **{name: record[name] for name in ("wild", "shares", "errors")},
        model=_read_error_model(record),
        keywords=value_record.read(record["keywords"]),
        notes=record.get("notes", []),
        max_rank=tuple(record.get("max_rank") or ()) or None,
    )


def _read_error_model(record: Record) -> ErrorModel:
    # Format 2 has no floor for the features and no dependence. Up to format 3, errors of all sizes are one
    # class, and no block ends with its run of gaps.
    least, is_old = record.get("least", np.full(len(record["slopes"]), -np.inf)), "edges" not in record
    quantiles = record["quantiles"][:, None] if is_old else record["quantiles"]
    edges = record.get("edges", np.zeros((len(quantiles), 0)))
    calibration = Calibration(Offsets(record["effects"]), record["slopes"], quantiles, edges, least)
    if not (stored := record.get("dependence")):
        return ErrorModel(calibration, None)
    sides = np.pad(stored["sides"], [(0, 0), (0, int(is_old))], constant_values=np.inf)
    return ErrorModel(calibration, Dependence(sides, stored["variances"]))


def _number(value: float) -> float | str:
    """JSON has no infinity, which is the error of a fit that failed."""
    return float(value) if abs(value) < float("inf") else str(float(value))


def _write_trial(trial: Trial) -> Record:
    return fields(trial, "stage bound rank offsets flat accepted") | {
        "penalty": [_number(level) for level in trial.penalty],
        "smoothness": [[mode, _number(weight)] for mode, weight in trial.smoothness.items()],
        "power": _number(trial.power),
        "error": _number(trial.error),
    }


def _read_trial(record: Record) -> Trial:
    tuples: Record = {name: tuple(record[name]) for name in ("bound", "rank", "flat")}
    return Trial(**record | tuples)._replace(
        penalty=tuple(map(float, record["penalty"])),
        smoothness={mode: float(weight) for mode, weight in record["smoothness"]},
        power=float(record["power"]),
        error=float(record["error"]),
    )
