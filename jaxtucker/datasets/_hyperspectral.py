"""The hyperspectral images of section 7.3."""

import os
from pathlib import Path

import numpy as np

from jaxtucker.datasets._matlab import read_mat


def load_hyperspectral(path: str | os.PathLike[str], *, variable: str | None = None) -> np.ndarray:
    """A cube of rows × columns × bands from a MATLAB file, in float64.

    The paper uses the 220-band AVIRIS cube (`Indian_pines.mat`, doi:10.4231/R7RX991C) and Ribeira
    (`hsi_32.mat`, doi:10.48420/14877285). Neither is downloaded for you.

    Args:
        path: The .mat file.
        variable: The cube's name in it. It is needed only if the file holds several cubes.
    """
    path = Path(path).expanduser()
    variables = read_mat(path)
    cubes = [name for name, v in variables.items() if isinstance(v, np.ndarray) and _is_cube(v)]
    if not cubes:
        raise ValueError(f"{path} holds no real array of order 3; its variables are {list(variables)}")
    if variable is None and len(cubes) > 1:
        raise ValueError(f"{path} holds several cubes, {cubes}; choose one with variable=")
    if variable is not None and variable not in cubes:
        raise ValueError(f"{path} has no cube named {variable!r}, only {cubes}")
    return np.ascontiguousarray(variables[variable or cubes[0]], np.float64)


def _is_cube(array: np.ndarray) -> bool:
    return array.ndim == 3 and array.dtype.kind in "iuf"
