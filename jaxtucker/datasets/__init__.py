"""Loaders for the data sets of the paper. No data come with the package."""

from jaxtucker.datasets._hyperspectral import load_hyperspectral
from jaxtucker.datasets._movielens import load_movielens

__all__ = ["load_hyperspectral", "load_movielens"]
