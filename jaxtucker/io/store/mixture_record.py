"""The candidates of a blend in a saved file. Its first part is the `Completion`'s model, stored there."""

from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.completion.blending.mixture import Mixture
from jaxtucker.completion.candidates.base import Candidate, Lines, LowRank, Mean
from jaxtucker.completion.candidates.kriging.candidate import Kriging
from jaxtucker.completion.candidates.kriging.covariance import Covariance, variances_of
from jaxtucker.completion.candidates.kriging.grid import Grid
from jaxtucker.completion.candidates.kriging.transform import Transform
from jaxtucker.completion.candidates.regression import Regression
from jaxtucker.io.store.archive import Record, fields


def write(mixture: Mixture) -> Record:
    """The stored fields of `mixture`."""
    parts = [{"name": part.name} | _write_part(part) for part in mixture.parts[1:]]
    flags = {"exported": mixture.is_exported, "relations": mixture.has_relations}
    return {"parts": parts, "shares": mixture.shares} | flags


def read(record: Record, model: HostTucker) -> Mixture:
    """The blend around `model`."""
    parts = LowRank(model), *map(_read_part, record["parts"])
    return Mixture(parts, record["shares"], record["exported"], record.get("relations", False))


def _write_part(part: Candidate) -> Record:
    if not isinstance(part, Kriging):
        return {"mode": part.mode} if isinstance(part, Lines) else {}
    return {
        "grid": fields(part.grid, "ordered time length margin shape"),
        "transform": fields(part.transform, "origin unit power centre spread low high"),
        "covariances": [
            {"bases": [[mode, *pair] for mode, pair in c.bases.items()], "terms": c.terms, "floor": c.floor}
            for c in part.covariances
        ],
        "errors": part.errors,
    }


def _read_part(record: Record) -> Candidate:
    if record["name"] == "interpolation":
        return Lines(record["mode"])
    if record["name"] != "kriging":
        return {"mean": Mean(), "regression": Regression()}[record["name"]]
    grid, ordered = record["grid"], tuple(record["grid"]["ordered"])

    def covariance(stored: Record) -> Covariance:
        bases, terms, floor = {k: (b, d) for k, b, d in stored["bases"]}, stored["terms"], stored["floor"]
        return Covariance(ordered, bases, variances_of(terms, floor, ordered), terms, floor)

    return Kriging(
        Grid(ordered, grid["time"], grid["length"], grid["margin"], tuple(grid["shape"])),
        Transform(**record["transform"]),
        tuple(map(covariance, record["covariances"])),
        record["errors"],
    )
