"""`write_tns`."""

import contextlib
import gzip
import os
from typing import Any, Literal

import numpy as np

from jaxtucker.io.atomic import PathLike, replacing
from jaxtucker.io.tns.read import check_base
from jaxtucker.sampling.observations import Observations
from jaxtucker.tensor.dtypes import float_dtype

_ROWS = 2**16


def write_tns(
    path: PathLike, obs: Observations, *, base: int = 1, format: Literal["frostt", "toolbox"] = "frostt"
) -> None:
    """Write one line for each entry, with all the digits of its value. The write is atomic.

    Args:
        path: The file. It is compressed if its name ends in `.gz`.
        obs: The entries. Those of weight 0 are left out. Other weights than 0 and 1 are refused.
        base: The first index in the file, 1 or 0.
        format: "toolbox" starts with the `sptensor` header, which keeps the shape. "frostt" has none.
    """
    check_base(base)
    if not isinstance(obs, Observations):
        raise TypeError(f"expected a path and Observations, not {type(obs).__name__}; see as_observations")
    float_dtype(obs.dtype, "the values in a text file")
    if format not in ("frostt", "toolbox"):
        raise ValueError(f'format must be "frostt" or "toolbox", not {format!r}')
    indices, values = np.asarray(obs.indices), np.asarray(obs.values)
    if obs.weights is not None:
        if not np.isin(weights := np.asarray(obs.weights), (0, 1)).all():
            raise ValueError("the file has no place for weights; write obs.with_weights(None)")
        indices, values = indices[weights > 0], values[weights > 0]
    line = "%d " * len(obs.shape) + ("%r\n" if values.dtype == np.float64 else "%.9g\n")
    with replacing(path) as file, contextlib.ExitStack() as stack:
        out: Any = file
        if os.fspath(path).lower().endswith(".gz"):
            out = stack.enter_context(gzip.GzipFile("", "wb", 4, file, mtime=0))
        if format == "toolbox":
            sizes = " ".join(map(str, obs.shape))
            out.write(f"sptensor\n{len(obs.shape)}\n{sizes}\n{len(values)}\n".encode())
        for first in range(0, len(values), _ROWS):
            rows = slice(first, first + _ROWS)
            columns = [*(indices[rows].T + base).tolist(), values[rows].tolist()]
            lines = [line % row for row in zip(*columns, strict=True)]
            # Without a decimal point, a first line of 0 1 2 could be a header row of pandas.
            if first == 0 and lines[0].split()[-1].isdecimal():
                lines[0] = lines[0].replace("\n", ".0\n")
            out.write("".join(lines).encode())
