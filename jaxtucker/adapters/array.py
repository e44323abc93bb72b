"""Arrays with gaps, whatever NumPy can turn into one, and `Observations`."""

from typing import Any

import numpy as np

from jaxtucker.adapters.base import Reading, Request
from jaxtucker.sampling.gaps import check_exact, observed_mask
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.sample import Sample, sample_of
from jaxtucker.tensor.checks import check_filled


def read(data: Any, request: Request) -> Reading:
    """The entries that are not missing, and True in the mask."""
    if isinstance(data, Observations):
        if request.mask is not None:
            raise ValueError("Observations take no mask; give an entry weight 0 to leave it out")
        return Reading(*sample_of(data if request.weights is None else data.with_weights(request.weights)))
    values, observed = observed_mask(data, request.mask)
    if values.dtype.kind == "m":
        raise TypeError(f'data must be real numbers, not {values.dtype}; divide by np.timedelta64(1, "s")')
    check_exact(known := values[observed], "the data")
    return Reading(*sample_of(Observations.from_dense(values, observed, weights=request.weights), known))


def read_slices(data: Any, mode: int, order: int) -> Sample:
    """New slices along `mode`, which a single one may leave out."""
    if isinstance(data, Observations):
        check_filled(data.shape, data.count)
        return sample_of(data)[0]
    array, observed = observed_mask(data)
    if array.ndim == order - 1:
        array, observed = np.expand_dims(array, mode), np.expand_dims(observed, mode)
    return slices_of(np.argwhere(observed), array[observed], array.shape)


def slices_of(indices: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> Sample:
    """New slices with these entries. There need be none at all."""
    if not len(values):
        return Sample(np.zeros((0, len(shape)), np.int32), np.zeros(0, np.float32), np.zeros(0), shape)
    check_exact(values, "the new slices")
    return sample_of(Observations.from_coo(indices, values, shape), values)[0]
