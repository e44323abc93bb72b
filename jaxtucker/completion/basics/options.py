"""The keywords of `complete`, checked against the data's shape."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxtucker.objectives.base import check_parameter
from jaxtucker.tensor import checks
from jaxtucker.tensor.checks import check_range


class Gaps(NamedTuple):
    """How entries are missing: one by one, or along `mode` in whole fibres or in runs of `length`."""

    kind: Literal["scattered", "fibres", "runs"]
    mode: int = 0
    length: int = 1

    def __str__(self) -> str:
        if self.kind == "scattered":
            return "scattered"
        return (
            f"{'whole fibres' if self.kind == 'fibres' else f'runs of {self.length}'} along mode {self.mode}"
        )


@dataclasses.dataclass(frozen=True)
class Options:
    """What the caller has fixed. `None` leaves a choice open.

    Attributes:
        max_rank: That of the low-rank model, which is its rank if `rank_is_fixed`.
        max_blend_rank: That of a blend, or `None` if it may be any.
        variables: One mode, or none.
        low, high: The bounds, with NaN where there is none given.
    """

    max_rank: checks.Shape
    rank_is_fixed: bool
    max_blend_rank: checks.Shape | None
    blend: bool
    penalty: tuple[float, ...] | None
    power: float | None
    ordered: tuple[int, ...] | None
    smoothness: Mapping[int, float]
    offsets: bool | None
    flat: tuple[int, ...] | None
    gaps: Gaps | None
    validation: float | None
    variables: tuple[int, ...] | None
    low: np.ndarray
    high: np.ndarray

    def bounds(self, shape: checks.Shape, variables: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Return `low` and `high`, with one number for each variable."""
        count = 1 if variables is None else shape[variables]
        if self.low.size not in (1, count):
            have = (
                "no mode holds variables" if variables is None else f"mode {variables} has {count} variables"
            )
            raise ValueError(f"bounds has {self.low.size} numbers on each side, but {have}; pass variables=")
        return np.broadcast_to(self.low, count), np.broadcast_to(self.high, count)


def check_options(shape: checks.Shape, given: Mapping[str, Any]) -> Options:
    """Check the keywords in `given`, where modes are numbers and "declared" is the data's valid range."""
    order, rank, power = len(shape), given["rank"], given["power"]
    check_range("validation", given["validation"], 0, 1)
    if power is not None and not -math.inf < power <= 2:
        raise ValueError(f"power must be finite and at most 2, not {power}")
    smoothness, ordered = _smoothness(given["smoothness"], order), _modes(given["ordered"], order)
    if given["smoothness"] is not None:
        ordered = tuple(sorted({*(ordered or ()), *smoothness}))
    variables = _modes(() if given["variables"] is False else given["variables"], order)
    if variables is not None and len(variables) > 1:
        raise ValueError(f"variables must be one mode, or False, not {given['variables']!r}")
    described = any(
        given[name] is not None for name in ("rank", "penalty", "power", "smoothness", "offsets", "flat")
    )
    limit = _limit(shape, rank, given["max_rank"])
    return Options(
        limit,
        rank is not None,
        None if (given["blend"] and rank is not None) or limit == checks.possible_rank(shape) else limit,
        not described if given["blend"] is None else bool(given["blend"]),
        _penalty(given["penalty"], order),
        power,
        ordered,
        smoothness,
        None if given["offsets"] is None else bool(given["offsets"]),
        _modes(() if given["flat"] is None and rank is not None else given["flat"], order),
        None if given["gaps"] is None else _gaps(given["gaps"], shape),
        given["validation"],
        variables,
        *parse_bounds(given["bounds"], given["declared"]),
    )


def _modes(modes: Any, order: int) -> tuple[int, ...] | None:
    return (
        None if modes is None else tuple(sorted({checks.check_mode(k, order) for k in np.atleast_1d(modes)}))
    )


def _limit(shape: checks.Shape, rank: Any, max_rank: Any) -> checks.Shape:
    if rank is not None:
        if max_rank is not None:
            raise ValueError("give either rank or max_rank, not both")
        checks.check_step_size(shape, fixed := checks.check_rank(rank, shape), "rank")
        return fixed
    if not isinstance(max_rank, Sequence) and getattr(max_rank, "ndim", 0) == 0:
        # One number is a cap on every mode, also on those that are shorter.
        most = checks.parse_rank([max_rank] * len(shape), shape, "max_rank")
        return checks.possible_rank([min(r or n, n) for r, n in zip(most, shape, strict=True)])
    return checks.check_rank(max_rank, shape, "max_rank")


def _penalty(penalty: Any, order: int) -> tuple[float, ...] | None:
    if penalty is None:
        return None
    check_parameter(penalty, "penalty", 0)
    if np.shape(penalty) not in ((), (order,)):
        raise ValueError(f"penalty must be one number, or one for each of {order} modes, not {penalty}")
    return tuple((np.asarray(penalty) * np.ones(order)).tolist())


def _smoothness(weights: Any, order: int) -> dict[int, float]:
    if not isinstance(weights, Mapping | None):
        raise TypeError(f"smoothness must map modes to weights, such as {{2: 0.1}}, not {weights!r}")
    for weight in (weights or {}).values():
        check_parameter(weight, "smoothness", 0)
    return {checks.check_mode(mode, order): float(weight) for mode, weight in (weights or {}).items()}


def _gaps(gaps: Any, shape: checks.Shape) -> Gaps:
    kind, *rest = gaps if isinstance(gaps, tuple | list) and gaps else (gaps,)
    if kind == "scattered":
        return Gaps(kind)
    if kind == "fibres" and rest:
        return Gaps(kind, mode := checks.check_mode(rest[0], len(shape)), shape[mode])
    if kind == "runs" and len(rest) == 2 and rest[1] >= 1:
        return Gaps(kind, checks.check_mode(rest[0], len(shape)), int(rest[1]))
    raise ValueError(f'gaps must be "scattered", ("fibres", mode) or ("runs", mode, length), not {gaps!r}')


def parse_bounds(bounds: Any, declared: tuple[Any, Any] = (np.nan, np.nan)) -> tuple[np.ndarray, np.ndarray]:
    """Return `low` and `high` as vectors, with NaN where neither the caller nor the data give one."""
    try:
        low, high = (None, None) if bounds is None else bounds
        sides = zip((np.array(side, float, ndmin=1) for side in (low, high)), declared, strict=True)
        low, high = np.broadcast_arrays(*(np.where(np.isnan(side), other, side) for side, other in sides))
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be (low, high), each None, a number or one for each variable, not {bounds!r}"
        ) from None
    if low.ndim > 1 or (low > high).any():
        raise ValueError(f"bounds must be (low, high) with low <= high, not {(low.tolist(), high.tolist())}")
    return low, high
