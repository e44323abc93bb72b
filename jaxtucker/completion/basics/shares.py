"""The best weighted mean of several predictions."""

import numpy as np
from scipy.optimize import nnls

# A loss of 0 counts as this share of the other losses.
TINY = 1e-12


def relative(gram: np.ndarray) -> np.ndarray:
    """Divide a Gram matrix of errors by the best candidate's loss, or by a tiny share of all if that is 0."""
    return gram / (max(np.diag(gram).min(), TINY * np.trace(gram)) or 1)


def best_mean(gram: np.ndarray) -> np.ndarray:
    """Return the shares w ≥ 0 with sum 1 that minimize wᵀ gram w."""
    values, vectors = np.linalg.eigh(relative(gram))
    root = np.sqrt(np.maximum(values, 0) + 1e-9)[:, None] * vectors.T
    # Any weight on the sum gives a multiple of the same shares. Before SciPy 1.15, `nnls` could cycle here.
    shares = nnls(np.vstack([root, np.ones(len(gram))]), np.r_[np.zeros(len(gram)), 1])[0]
    return shares / shares.sum()
