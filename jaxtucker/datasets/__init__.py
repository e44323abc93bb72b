"""Loaders for the data sets of the paper. No data come with the package.

Each data set has a file. `_matlab.py` reads the `.mat` files that both may come in.
"""

from jaxtucker.datasets._hyperspectral import load_hyperspectral
from jaxtucker.datasets._movielens import load_movielens

__all__ = ["load_hyperspectral", "load_movielens"]
