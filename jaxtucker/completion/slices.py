"""Rows of a factor for slices that the fit has not seen: new ones, and empty ones."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxtucker.completion.sample import Sample

_CHUNK = 2**22


def warn_empty(mode: int, slices: Sequence[object], fallback: str) -> None:
    """Name the slices that have no observation."""
    names = ", ".join(map(str, slices[:10])) + (f" and {len(slices) - 10} more" if len(slices) > 10 else "")
    noun = "slice {} of mode {} has" if len(slices) == 1 else "slices {} of mode {} have"
    warnings.warn(f"{noun.format(names, mode)} no observed entry; filling with {fallback}", stacklevel=3)


def fill_empty(factor: np.ndarray, seen: np.ndarray, ordered: bool) -> np.ndarray:
    """`factor` with each row that is not `seen` interpolated from its neighbours, or else the mean row."""
    if not ordered:
        return np.where(seen[:, None], factor, factor[seen].mean(axis=0))
    return np.stack(
        [np.interp(np.arange(len(seen)), np.flatnonzero(seen), c[seen]) for c in factor.T], axis=1
    )


def fit_rows(
    core: np.ndarray, factors: Sequence[np.ndarray], mode: int, new: Sample, noise: float
) -> np.ndarray:
    """For each slice of `new`, the most likely row, if rows are normal with the known rows' moments."""
    known = factors[mode]
    mean = known.mean(axis=0)
    _, spread, axes = np.linalg.svd((known - mean) / np.sqrt(len(known)), full_matrices=False)
    # With few known rows the mean is uncertain too, so its own size may vary.
    prior = np.vstack([spread[:, None] * axes, mean[None, :] / np.sqrt(len(known))])
    matrix = np.moveaxis(core, mode, -1)
    rows = np.tile(mean, (new.shape[mode], 1))
    order = np.argsort(new.indices[:, mode], kind="stable")
    slices, starts = np.unique(new.indices[order, mode], return_index=True)
    for index, entries in zip(slices, np.split(order, starts[1:]), strict=False):
        parts = np.array_split(entries, -(-len(entries) * core.size // (_CHUNK * core.shape[0])))
        design = np.vstack([_design(matrix, factors, mode, new.indices[part]) for part in parts])
        root = np.sqrt(new.weights[entries])
        system = np.vstack([root[:, None] * (design @ prior.T), noise * np.eye(len(prior))])
        target = np.concatenate([root * (new.values[entries] - design @ mean), np.zeros(len(prior))])
        rows[index] += np.linalg.lstsq(system, target, rcond=None)[0] @ prior
    return rows


def _design(core: np.ndarray, factors: Sequence[np.ndarray], mode: int, indices: np.ndarray) -> np.ndarray:
    """The core, with `mode` last, times the other factors' rows at each entry."""
    first, *rest = (u[indices[:, k]] for k, u in enumerate(factors) if k != mode)
    design = np.tensordot(first, core, 1)
    for rows in rest:
        design = np.einsum("ea,ea...->e...", rows, design)
    return design


def orthonormal(core: np.ndarray, factors: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The HOSVD of a Tucker tensor at its numerical rank, on the host and in float64."""
    bases = []
    for u in factors:
        q, r = np.linalg.qr(u)
        core = np.tensordot(core, r, (0, 1))
        bases.append(q)
    for mode, q in enumerate(bases):
        left, values, _ = np.linalg.svd(core.reshape(len(core), -1), full_matrices=False)
        left = left[:, : max(np.count_nonzero(values > 1e-14 * values[0]), 1)]
        core, bases[mode] = np.tensordot(core, left, (0, 0)), q @ left
    return core, bases
