"""A Tucker tensor on the host, in float64 whatever JAX's precision."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxtucker.tensor.checks import Shape, check_dense_size

# Entries are read in chunks whose largest array has about this size.
_CHUNK = 2**20
# Reading an entry costs about this many times as much for each multiplication as forming the array.
_READING_COST = 4


@dataclasses.dataclass(frozen=True, eq=False)
class HostTucker:
    """G ×₁ U₁ ⋯ ×_d U_d."""

    core: np.ndarray
    factors: tuple[np.ndarray, ...]

    @classmethod
    def of(
        cls, array: np.ndarray, tolerance: float = 0.0, limit: Sequence[int] | None = None
    ) -> "HostTucker":
        """Return the HOSVD of `array` up to the rank `limit`, without a part of norm at most `tolerance`."""
        factors = []
        for mode in range(array.ndim):
            left, values, right = np.linalg.svd(array.reshape(len(array), -1), full_matrices=False)
            tails = np.hypot.accumulate(values[::-1])
            rank = int(np.sum(tails > max(tolerance / array.ndim**0.5, 1e-14 * values[0])))
            rank = max(min(rank, limit[mode]) if limit else rank, 1)
            factors.append(left[:, :rank])
            array = (right[:rank].T * values[:rank]).reshape(*array.shape[1:], rank)
        return cls(array, tuple(factors))

    @property
    def shape(self) -> Shape:
        """The shape of the tensor that this stands for."""
        return tuple(len(u) for u in self.factors)

    @property
    def dtype(self) -> np.dtype:
        """float64, but for the iterates of a search in float32."""
        return self.core.dtype

    def energies(self, mode: int) -> np.ndarray:
        """Return the squared norms of the core's slices.

        For an iterate they are its squared singular values.
        """
        return (
            np.square(np.moveaxis(self.core, mode, 0), dtype=float)
            .reshape(self.core.shape[mode], -1)
            .sum(axis=1)
        )

    def truncated(self, rank: Shape) -> "HostTucker":
        """Return the tensor with its core set to 0 beyond `rank`."""
        padding = [(0, n - r) for n, r in zip(self.core.shape, rank, strict=True)]
        return HostTucker(np.pad(self.core[tuple(map(slice, rank))], padding), self.factors)

    def dense(self) -> np.ndarray:
        """Return the whole array."""
        check_dense_size(self.shape)
        array = self.core
        for u in self.factors:
            array = np.tensordot(array, u, (0, 1))
        return array

    def at(self, indices: np.ndarray) -> np.ndarray:
        """Return the entries at `indices`."""
        cells = math.prod(self.shape)
        if cells <= max(32 * len(indices), 2**23) and cells * max(
            self.core.shape
        ) < _READING_COST * self._work(indices):
            return self.dense()[tuple(indices.T)]
        mode = int(np.argmin(self.core.shape))
        return np.einsum("ea,ea->e", self.design(mode, indices), self.factors[mode][indices[:, mode]])

    def _work(self, indices: np.ndarray) -> int:
        return len(indices) * self.core.size

    def design(self, mode: int, indices: np.ndarray) -> np.ndarray:
        """Return for each entry the vector that its row of factor `mode` is multiplied by."""
        first, *rest = sorted(set(range(len(self.shape))) - {mode}, key=lambda k: -self.core.shape[k])
        core = np.ascontiguousarray(self.core.transpose(first, *rest, mode))
        parts = []
        for part in np.array_split(indices, 1 + self._work(indices) // (_CHUNK * len(core))):
            design = np.tensordot(self.factors[first][part[:, first]], core, 1)
            for k in rest:
                design = np.einsum("ea,ea...->e...", self.factors[k][part[:, k]], design)
            parts.append(design)
        return np.vstack(parts)

    def with_factor(self, mode: int, factor: np.ndarray) -> "HostTucker":
        """Return the model with one factor replaced."""
        return HostTucker(self.core, (*self.factors[:mode], factor, *self.factors[mode + 1 :]))

    def compressed(self, tolerance: float = 0.0) -> "HostTucker":
        """Return the HOSVD, without a part of norm at most `tolerance`."""
        bases, triangles = zip(*map(np.linalg.qr, self.factors), strict=True)
        inner = HostTucker.of(HostTucker(self.core, triangles).dense(), tolerance)
        return HostTucker(inner.core, tuple(q @ u for q, u in zip(bases, inner.factors, strict=True)))

    def __add__(self, other: "HostTucker") -> "HostTucker":
        core = np.pad(self.core, [(0, r) for r in other.core.shape])
        core += np.pad(other.core, [(r, 0) for r in self.core.shape])
        return HostTucker(core, tuple(map(np.hstack, zip(self.factors, other.factors, strict=True))))
