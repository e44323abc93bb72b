"""`Trace`: the record of one run, the same for the library's solvers and for the baselines."""

from typing import NamedTuple

import numpy as np

import jaxtucker as jt


class Trace(NamedTuple):
    """The result, and arrays with one row for the start and one for each step.

    The seconds leave out compiling and include the test errors. Baselines record no ranks or
    singular values.
    """

    tensor: jt.TuckerTensor
    status: jt.Status
    errors: np.ndarray
    seconds: np.ndarray
    ranks: np.ndarray | None = None
    singular_values: tuple[np.ndarray, ...] = ()

    @property
    def steps(self) -> int:
        return len(self.seconds) - 1
