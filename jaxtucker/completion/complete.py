"""`complete`: fill a tensor's gaps with nothing to tune."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  JAX uses its BLAS, which must be loaded before it can be limited.
from threadpoolctl import threadpool_limits

from jaxtucker._progress import progress_bar
from jaxtucker.completion import holdout, slices
from jaxtucker.completion.model import Form, Problem, spread
from jaxtucker.completion.offsets import fit_offsets
from jaxtucker.completion.result import Completion
from jaxtucker.completion.sample import Sample, read_sample
from jaxtucker.completion.search import Search
from jaxtucker.completion.trials import Judge, Trial
from jaxtucker.completion.tuning import Tuner
from jaxtucker.objectives.base import check_parameter
from jaxtucker.sampling.gathered import spans_processes
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.spectral import leading_subspace
from jaxtucker.solvers.line_search import check_range
from jaxtucker.tensor import checks
from jaxtucker.tensor.random import as_key
from jaxtucker.tensor.tucker import TuckerTensor

_REFIT_STEPS = 40


def complete(
    data: Any,
    *,
    max_rank: checks.RankLike | None = None,
    key: jax.Array | int | None = None,
    mask: Any = None,
    weights: Any = None,
    rank: checks.RankLike | None = None,
    penalty: float | Sequence[float] | None = None,
    power: float | None = None,
    ordered: Sequence[int] | None = None,
    smoothness: Mapping[int, float] | None = None,
    offsets: bool | None = None,
    flat: Sequence[int] | None = None,
    gaps: str | tuple[Any, ...] | None = None,
    validation: float | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Completion:
    """Fill the gaps of a tensor whose rank is unknown.

    Part of the known entries is held out. On the rest, Tucker tensors are fitted along a path of
    ranks and penalties, and the one that predicts the held-out entries best is refitted on all.
    Whatever is left at `None` is chosen that way.

    Args:
        data: An array with NaN in the gaps, a NumPy masked array, or `Observations`.
        max_rank: The largest rank to consider, before offsets: one integer, or one for each mode.
        key: A JAX key or a seed. The same key gives the same result, unless `max_seconds` is reached.
        mask: For an array, True where an entry is observed.
        weights: How much each entry counts, in the shape of the array, or one for each observation.
        rank: Fixes the rank, before offsets. `None` in a mode leaves that mode uncompressed.
        penalty: Fixes the penalty on singular values, for all modes or for each. It shrinks away
            what noise of this variance could cause, as a fraction of the data's variance. 0 is none.
        power: Fixes that penalty's power, as in `singular_value_penalty`.
        ordered: The modes along which to try smoothing. By default, those that look ordered.
        smoothness: Fixes the weight on squared differences, for each mode in it. With weight 1 a
            difference between neighbours costs as much as an error, on average over the tensor.
        offsets: Whether to fit a mean and an offset for each slice first.
        flat: The modes along which the model is constant, apart from offsets. By default, very
            sparse data are tried with the mode that matters least.
        gaps: How to hold entries out: "scattered", `("fibres", mode)` or `("runs", mode, length)`.
        validation: The fraction to hold out. The default is 0.1, and 0.15 of fibres or runs.
        max_seconds: End the search after this time. The fit under way and the refit still finish.
        progress: Whether to show a progress bar. By default long runs do, if tqdm is installed.
    """
    check_range("validation", validation, 0, 1)
    if power is not None and not -math.inf < power <= 2:
        raise ValueError(f"power must be finite and at most 2, not {power}")
    check_range("max_seconds", max_seconds, 0, math.inf, closed=True)
    deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
    sample, obs = read_sample(data, mask, weights)
    if max_seconds is not None and spans_processes(obs):
        raise ValueError("max_seconds cannot be used across processes, whose clocks could disagree")
    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    limit, levels = _limit(sample.shape, rank, max_rank), _levels(penalty, len(sample.shape))
    if rank is not None and not any(levels or ()):
        checks.warn_too_few(int((sample.weights > 0).sum()), sample.shape, limit)
    smooth = _smoothness(sample, ordered, smoothness)
    forms = _forms(sample, offsets, () if flat is None and rank is not None else flat)
    pattern = holdout.find_gaps(sample) if gaps is None else _gaps(gaps, sample.shape)
    folds, pieces = holdout.hold_out(
        sample, pattern, validation or (0.1 if pattern.kind == "scattered" else 0.15), rng
    )

    path: list[Trial] = []
    if folds:
        # On matrices this small, BLAS threads only take the cores from XLA.
        with threadpool_limits(1, "blas"), progress_bar(progress, desc="complete", unit=" fits") as advance:
            judge = _judge(
                sample, obs, folds, pieces, deadline, lambda t: advance(f"rank {t.rank}, error {t.error:.3g}")
            )
            search = Search(judge, Tuner(judge, levels, power, smooth), rng, limit, rank is not None)
            fit = search.run(forms, lambda form: [Problem.build(sample, obs, held, form) for held in folds])
            path, timed_out = judge.path, judge.late
            whole = Problem.build(sample, obs, np.zeros_like(folds[0]), fit.problems[0].form)
            state = whole.solve(fit.tensors[0], fit.penalties, _REFIT_STEPS // (4 if timed_out else 1), 1e-7)
        core, factors = whole.restore(state.tensor.trim())
    else:
        (core, factors), timed_out = fit_offsets(sample, sample.weights).tucker(), False

    for mode in range(len(factors)):
        if not (seen := sample.counts(mode) > 0).all():
            told = ordered is not None and mode in smooth
            smoothed = told or bool(path and path[-1].smoothness.get(mode))
            slices.warn_empty(
                mode, np.flatnonzero(~seen).tolist(), "its neighbours" if smoothed else "the mean slice"
            )
            factors[mode] = slices.fill_empty(factors[mode], seen, smoothed)
    core, factors = slices.orthonormal(core, factors)
    tensor = TuckerTensor(core.astype(obs.dtype), [u.astype(obs.dtype) for u in factors])
    checks.check_finite(tensor, f"the model overflows {obs.dtype}; rescale the data. It")
    return Completion(tensor, path[-1].error if path else None, tuple(path), pattern, timed_out, sample)


def _limit(
    shape: checks.Shape, rank: checks.RankLike | None, max_rank: checks.RankLike | None
) -> checks.Shape:
    if rank is not None:
        if max_rank is not None:
            raise ValueError("give either rank or max_rank, not both")
        return checks.check_rank(rank, shape)
    if not isinstance(max_rank, Sequence) and getattr(max_rank, "ndim", 0) == 0:
        # One number is a cap on every mode, also on those that are shorter.
        most = checks.parse_rank([max_rank] * len(shape), shape, "max_rank")  # type: ignore[list-item]
        return checks.possible_rank([min(r or n, n) for r, n in zip(most, shape, strict=True)])
    return checks.check_rank(max_rank, shape, "max_rank")  # type: ignore[arg-type]


def _levels(penalty: float | Sequence[float] | None, order: int) -> tuple[float, ...] | None:
    if penalty is None:
        return None
    check_parameter(penalty, "penalty", 0)
    if np.shape(penalty) not in ((), (order,)):
        raise ValueError(f"penalty must be one number, or one for each of {order} modes, not {penalty}")
    return tuple((np.asarray(penalty) * np.ones(order)).tolist())


def _forms(sample: Sample, offsets: bool | None, flat: Sequence[int] | None) -> list[Form]:
    """The forms of the model to try, the plainest first."""
    order = len(sample.shape)
    modes = tuple(sorted({checks.check_mode(k, order) for k in np.atleast_1d(() if flat is None else flat)}))
    forms = [Form(choice, modes) for choice in ((False, True) if offsets is None else (bool(offsets),))]
    if flat is None and order > 2 and 50 * len(sample.values) < math.prod(sample.shape):
        sizes = [
            np.std(o[sample.indices[:, k]]) for k, o in enumerate(fit_offsets(sample, sample.weights).modes)
        ]
        forms.append(Form(forms[-1].offsets, (int(np.argmin(sizes)),)))
    return forms


def _gaps(gaps: str | tuple[Any, ...], shape: checks.Shape) -> holdout.Gaps:
    kind, *rest = gaps if isinstance(gaps, tuple | list) and gaps else (gaps,)
    if kind == "scattered":
        return holdout.Gaps(kind)
    if kind == "fibres" and rest:
        return holdout.Gaps(kind, mode := checks.check_mode(rest[0], len(shape)), shape[mode])
    if kind == "runs" and len(rest) == 2 and rest[1] >= 1:
        return holdout.Gaps(kind, checks.check_mode(rest[0], len(shape)), int(rest[1]))
    raise ValueError(f'gaps must be "scattered", ("fibres", mode) or ("runs", mode, length), not {gaps!r}')


def _smoothness(
    sample: Sample, ordered: Sequence[int] | None, fixed: Mapping[int, float] | None
) -> dict[int, float | None]:
    """For each ordered mode its fixed weight, or `None`."""
    order = len(sample.shape)
    if ordered is None:
        ordered = [] if fixed is not None else [k for k in range(order) if _looks_ordered(sample, k)]
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f"smoothness must map modes to weights, such as {{2: 0.1}}, not {fixed!r}")
    weights: dict[int, float | None] = {checks.check_mode(k, order): None for k in np.atleast_1d(ordered)}
    for mode, weight in (fixed or {}).items():
        check_parameter(weight, "smoothness", 0)
        weights[checks.check_mode(mode, order)] = float(weight)
    return dict(sorted(weights.items()))


def _looks_ordered(sample: Sample, mode: int) -> bool:
    """Whether neighbouring slices are more alike than chance would make them."""
    counts = sample.counts(mode)
    if (n := np.count_nonzero(counts)) < 6:
        return False
    values = np.where(sample.weights > 0, sample.values, 0) / spread(sample)
    values = (
        (values - np.average(values, weights=sample.weights))
        * sample.weights
        / np.maximum(counts, 1e-9)[sample.indices[:, mode]]
    )
    means = np.bincount(sample.indices[:, mode], values, len(counts))
    vectors = np.column_stack([means, leading_subspace(sample.indices, values, sample.shape, mode, 3)])[
        counts > 0
    ]
    vectors -= vectors.mean(axis=0)
    # Von Neumann's ratio: in a random order it is 1, give or take 1/√n.
    jumps, size = (np.diff(vectors, axis=0) ** 2).sum(axis=0) / 2, (vectors**2).sum(axis=0)
    return bool((jumps < (1 - np.clip(2.5 / n**0.5, 0.2, 0.8)) * size).any())


def _judge(
    sample: Sample,
    obs: Observations,
    folds: list[np.ndarray],
    pieces: np.ndarray,
    deadline: float,
    report: Any,
) -> Judge:
    held = np.any(folds, axis=0)
    squares = (np.where(sample.weights > 0, sample.values, 0).astype(float) / spread(sample)) ** 2
    overall = float(np.average(squares, weights=sample.weights)) or 1.0
    size = float(np.average(squares[held], weights=sample.weights[held])) or overall
    floor = (30 * float(np.finfo(obs.dtype).eps)) ** 2 * overall
    rows = [np.flatnonzero(fold) for fold in folds]
    pieces = np.unique(pieces[np.concatenate(rows)], return_inverse=True)[1]
    return Judge(rows, pieces, float(sample.weights[held].sum()), size, floor, deadline, report)
