"""MovieLens 1M as a tensor of users × films × weeks (section 7.4)."""

import os
import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from jaxtucker import _extras
from jaxtucker.datasets._matlab import read_mat
from jaxtucker.sampling.observations import Observations

_URL = "https://files.grouplens.org/datasets/movielens/ml-1m.zip"
_HASH = "md5:c4d9eecfca2ab87c1945afe126590906"
_SHAPE = (6040, 3952, 149)
_FIRST_SECOND, _WEEK = 956_703_932, 604_800
_LINE = re.compile(rb"(\d{1,18})::(\d{1,18})::(\d{1,18})::(\d{1,18})")


def load_movielens(
    path: str | os.PathLike[str] | None = None, *, cache: str | os.PathLike[str] | None = None
) -> Observations:
    """The ratings of MovieLens 1M, in a tensor of 6040 users × 3952 films × 149 weeks.

    Indices count from 0, and weeks from the data set's first rating. The data are GroupLens's, whose
    terms forbid passing them on: see https://grouplens.org/datasets/movielens/1m/.

    Args:
        path: The official `ml-1m.zip`, its `ratings.dat`, or a .mat file whose `data.Y` has the rows
            (user, film, week, rating), counted from 1. By default the zip (6 MB) is downloaded once
            and checked against its hash, which needs the `datasets` extra.
        cache: The folder for that download. The default is `jaxtucker` in the user's cache folder.
    """
    path = _download(cache) if path is None else Path(path).expanduser()
    suffix = path.suffix.lower()
    if suffix == ".mat":
        rows = _read_weekly(path)
    else:
        rows = _parse(_unzip(path) if suffix == ".zip" else path.read_bytes(), path)
    for name, column, most in zip(("user", "film", "week", "rating"), rows.T, (*_SHAPE, 5), strict=True):
        if (bad := ~np.isin(column, np.arange(1, most + 1))).any():
            raise ValueError(
                f"{path} is not MovieLens 1M: row {bad.argmax() + 1} has {name} {column[bad][0]}, "
                f"which is not an integer from 1 to {most}"
            )
    indices = rows[:, :3].astype(np.int64) - 1
    if len(np.unique(np.ravel_multi_index(tuple(indices.T), _SHAPE))) < len(indices):
        raise ValueError(f"{path} is not MovieLens 1M: a user rates the same film twice in one week")
    return Observations.from_coo(indices, rows[:, 3].astype(float), _SHAPE)


def _download(cache: str | os.PathLike[str] | None) -> Path:
    pooch = _extras.require("pooch", "datasets")
    folder = pooch.os_cache("jaxtucker") if cache is None else Path(cache).expanduser()
    try:
        return Path(pooch.retrieve(_URL, _HASH, fname="ml-1m.zip", path=folder))
    except OSError as error:
        raise OSError(
            f"could not download {_URL} to {folder}: {error}. Get the file another way and pass its path"
        ) from error


def _unzip(path: Path) -> bytes:
    try:
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                if name.rpartition("/")[2] == "ratings.dat":
                    return archive.read(name)
    except (zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is not a zip file, or is damaged: {error}") from error
    raise ValueError(f"{path} holds no ratings.dat; MovieLens 1M is ml-1m.zip")


def _parse(text: bytes, path: Path) -> np.ndarray:
    """The rows (user, film, week, rating) of a ratings.dat, counted from 1."""
    lines = [line.strip() for line in text.splitlines()]
    if not any(lines):
        raise ValueError(f"{path} holds no ratings")
    for number, line in enumerate(lines, 1):
        if line and not _LINE.fullmatch(line):
            raise ValueError(f"line {number} of {path} is not user::film::rating::timestamp: {line[:60]!r}")
    user, film, rating, second = np.fromstring(text.replace(b"::", b" "), np.int64, sep=" ").reshape(-1, 4).T
    return np.stack([user, film, (second - _FIRST_SECOND) // _WEEK + 1, rating], axis=1)


def _read_weekly(path: Path) -> np.ndarray:
    data = read_mat(path).get("data")
    rows = np.atleast_2d(data.get("Y", []) if isinstance(data, dict) else [])
    if rows.shape[1:] != (4,) or not rows.size or rows.dtype.kind not in "iuf":
        raise ValueError(f"{path} must hold a struct data whose Y has the rows (user, film, week, rating)")
    return rows
