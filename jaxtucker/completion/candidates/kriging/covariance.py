"""A Gaussian model of a whole array, whose covariance is diagonal in a basis that is a Kronecker product.

Along an ordered mode the basis is the cosine transform, so memory and time stay nearly linear in its
length, and seasons show as peaks. Along any other mode it is the eigenvectors of that mode's covariance.
The variances in this basis are a sum of a few outer products: one may describe slow changes that all
series share, and another noise.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from scipy import fft

from jaxtucker.completion.candidates.kriging.spectrum import smoothed
from jaxtucker.tensor.modes import along

# The variances have `_TERMS` outer products, which a round of EM fits by `_SWEEPS` sweeps. A mode with more
# than `_LARGEST_BASIS` slices has no learned basis.
_TERMS, _SWEEPS, _LARGEST_BASIS = 4, 4, 1024
# Each variance is estimated as if `_PRIOR` more coefficients had agreed with its last estimate.
_PRIOR = 1.0
# Variances along a mode of n slices are evened out as if by `_SHRINKAGE` × n further fibres.
_SHRINKAGE = 3.0
# Variances stay above this share of their mean, so that float32 can still solve for the gaps.
_FLOOR = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """K = B diag(variances) Bᵀ.

    Attributes:
        ordered: The modes whose basis is the cosine transform.
        bases: For the other modes that can be estimated, B's factor and its inverse.
        terms: The outer products that make up the variances, each as one vector for each mode.
        floor: What is added to their sum.
    """

    ordered: tuple[int, ...]
    bases: Mapping[int, tuple[np.ndarray, np.ndarray]]
    variances: np.ndarray
    terms: list[list[np.ndarray]]
    floor: float = 0.0

    def analyse(self, x: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Return Bᵀx, or with `inverse` B⁻¹x."""
        for mode, (basis, dual) in self.bases.items():
            x = _multiply(x, dual if inverse else basis.T, mode)
        return fft.dctn(x, axes=self.ordered, norm="ortho") if self.ordered else x

    def compose(self, x: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Return Bx, or with `inverse` B⁻ᵀx."""
        x = fft.idctn(x, axes=self.ordered, norm="ortho") if self.ordered else x
        for mode, (basis, dual) in self.bases.items():
            x = _multiply(x, dual.T if inverse else basis, mode)
        return x

    def precision(self, x: np.ndarray) -> np.ndarray:
        """Return K⁻¹x."""
        return self.compose(self.analyse(x, inverse=True) / self.variances, inverse=True)

    def diagonal(self, variances: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Return the diagonal of B diag(`variances`) Bᵀ or of its inverse.

        It is averaged along the ordered modes.
        """
        x = (1 / variances if inverse else variances).mean(axis=self.ordered, keepdims=True)
        for mode, (basis, dual) in self.bases.items():
            x = _multiply(x, (dual.T if inverse else basis) ** 2, mode)
        return x

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return a random array with this covariance."""
        return self.compose(rng.standard_normal(self.variances.shape, np.float32) * np.sqrt(self.variances))


def first_guess(x: np.ndarray, ordered: tuple[int, ...]) -> Covariance:
    """Return the covariance of independent series that have one spectrum."""
    learned = [k for k, n in enumerate(x.shape) if k not in ordered and n <= min(x.size // n, _LARGEST_BASIS)]
    guess = Covariance(ordered, {k: (np.eye(x.shape[k], dtype=x.dtype),) * 2 for k in learned}, x, [])
    squares, variances = guess.analyse(x) ** 2 + _FLOOR, np.ones_like(x)
    for mode in ordered:
        variances *= _spectrum(squares / variances, mode).astype(x.dtype)
    return dataclasses.replace(guess, variances=variances)


def power_law(like: Covariance) -> Covariance:
    """Return the spectrum that most maps and pictures roughly have: the frequency to the power −3."""
    shape = like.variances.shape
    frequencies = np.indices(shape, np.float32, sparse=True)
    squares = sum(((frequencies[k] + 1) / shape[k]) ** 2 for k in like.ordered)
    return dataclasses.replace(like, variances=np.broadcast_to(squares**-1.5, shape).astype(np.float32))


def estimate(x: np.ndarray, last: Covariance, levelling: float) -> Covariance:
    """Return the covariance of a whole array, by one round of likelihood ascent from `last`.

    Args:
        x: The array.
        last: The estimate so far.
        levelling: 1 takes each mode's eigenvectors from its correlations, which suits slices whose
            noise grows with their signal, and 0 from its covariances.
    """
    coefficients, logs, bases = last.analyse(x, inverse=True), np.log(last.variances), {}
    for mode, (basis, _) in last.bases.items():
        even = coefficients * np.exp(-logs.mean(axis=mode, keepdims=True) / 2)
        rows = np.moveaxis(even, mode, 0).reshape(len(basis), -1).astype(float)
        gram = basis @ (rows @ rows.T) @ basis.T
        size = (np.diag(gram) / (np.diag(gram).mean() or 1) + 0.01) ** (levelling / 2)
        vectors = np.linalg.eigh(gram / np.outer(size, size))[1][:, ::-1]
        bases[mode] = (size[:, None] * vectors).astype(x.dtype), (vectors.T / size).astype(x.dtype)
    new = dataclasses.replace(last, bases=bases)
    squares = new.analyse(x, inverse=True) ** 2
    floor = np.float32(_FLOOR * (squares.mean() + _FLOOR))
    terms = _fit_terms(
        squares + floor, last.terms or _first_terms(squares + floor, last.ordered), last.ordered
    )
    return Covariance(
        last.ordered, bases, variances_of(terms, float(floor), last.ordered), terms, float(floor)
    )


def variances_of(terms: list[list[np.ndarray]], floor: float, ordered: tuple[int, ...]) -> np.ndarray:
    """Add up the terms.

    Sample eigenvalues are spread too wide, so along learned bases they are evened out.
    """
    variances = np.asarray(sum(map(_product, terms), np.float32(floor)))
    for mode in set(range(variances.ndim)) - set(ordered):
        share = 1 / (1 + variances.size / (_SHRINKAGE * variances.shape[mode] ** 2))
        variances = (1 - share) * variances + share * np.exp(np.log(variances).mean(axis=mode, keepdims=True))
    return variances


def _first_terms(squares: np.ndarray, ordered: tuple[int, ...]) -> list[list[np.ndarray]]:
    """Return terms that run from the best single outer product to white noise."""
    vectors, rest = [], squares
    for mode in range(squares.ndim):
        vector = _spectrum(rest, mode) if mode in ordered else _sums(rest, mode)
        vectors.append(vector / np.exp(np.log(vector).mean()))
        rest = rest / vectors[-1]
    terms = [[vector**power for vector in vectors] for power in np.linspace(1, 0, _TERMS)]
    return [[term[0] * np.median(squares / _product(term)) / _TERMS, *term[1:]] for term in terms]


def _fit_terms(
    squares: np.ndarray, terms: list[list[np.ndarray]], ordered: tuple[int, ...]
) -> list[list[np.ndarray]]:
    """Raise the likelihood of coefficients with these squares, by multiplicative updates of the terms."""
    terms, floor = [list(term) for term in terms], squares.min()
    for mode in list(range(squares.ndim)) * _SWEEPS:
        parts = list(map(_product, terms))
        inverse = 1 / sum(parts, floor)
        excess = squares * inverse
        for term, part in zip(terms, parts, strict=True):
            part *= inverse
            counts = _sums(part, mode)
            found, expected = term[mode] * (_sums(part * excess, mode) + _PRIOR), counts + _PRIOR
            series = squares.size // counts.size
            term[mode] = smoothed(found, expected, counts, series) if mode in ordered else found / expected
    return [_balanced(term) for term in terms]


def _balanced(vectors: list[np.ndarray]) -> list[np.ndarray]:
    """Move the size of an outer product into its first vector, since sizes that drift apart overflow."""
    sizes = [vector.max() for vector in vectors[1:]]
    return [vectors[0] * math.prod(sizes), *(v / size for v, size in zip(vectors[1:], sizes, strict=True))]


def _product(vectors: list[np.ndarray]) -> np.ndarray:
    *short, longest = sorted(vectors, key=np.size)
    return math.prod(short, start=np.float64(1)).astype(np.float32) * longest.astype(np.float32)


def _sums(x: np.ndarray, mode: int) -> np.ndarray:
    """Return the sum of each slice, shaped to broadcast."""
    sums = np.einsum("aib->i", x.reshape(math.prod(x.shape[:mode]), x.shape[mode], -1))
    return along(sums.astype(float), mode, x.ndim)


def _spectrum(squares: np.ndarray, mode: int) -> np.ndarray:
    """Return the mean square at each frequency, smoothed."""
    counts = _sums(np.ones_like(squares), mode)
    return smoothed(_sums(squares, mode), counts, counts, squares.size // counts.size)


def _multiply(x: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    if mode == x.ndim - 1:
        return (x.reshape(-1, x.shape[mode]) @ matrix.T).reshape(x.shape)
    return (matrix @ x.reshape(math.prod(x.shape[:mode]), x.shape[mode], -1)).reshape(x.shape)
