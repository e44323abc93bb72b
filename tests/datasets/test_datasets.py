"""The loaders, on small files of the real formats. Nothing here uses the network."""

import hashlib
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pooch
import pytest
from scipy.io import savemat

from jaxtucker.datasets import _movielens, load_hyperspectral, load_movielens

# The first second of the data set, the last of its first week, the first of the next, and its last week.
RATINGS = "6040::858::4::956703932\n1::3952::5::957308731\n1::1::1::957308732\n7::9::3::1046454590\n"
WEEKLY = np.uint16([[6040, 858, 1, 4], [1, 3952, 1, 5], [1, 1, 2, 1], [7, 9, 149, 3]])


def write_zip(path, name="ml-1m/ratings.dat"):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, RATINGS)
    return path


def assert_is_the_sample(obs):
    assert obs.shape == (6040, 3952, 149)
    np.testing.assert_array_equal(obs.indices, WEEKLY[:, :3] - 1)
    np.testing.assert_array_equal(obs.values, WEEKLY[:, 3])


class Server:
    """Stands in for pooch's downloader."""

    def __init__(self, content):
        self.content, self.requests = content, []

    def __call__(self, url, output, _):
        self.requests.append(url)
        if self.content is None:
            raise ConnectionError("no route")
        Path(output).write_bytes(self.content)


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    server = Server(write_zip(tmp_path / "served.zip").read_bytes())
    monkeypatch.setattr(pooch.HTTPDownloader, "__call__", server)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / name)
    monkeypatch.setattr(_movielens, "_HASH", f"md5:{hashlib.md5(server.content).hexdigest()}")
    return server


def test_every_format_gives_the_same_ratings(tmp_path, server):
    (tmp_path / "ratings.dat").write_text(RATINGS)
    (tmp_path / "windows.dat").write_text(RATINGS + "\n", newline="\r\n")
    write_zip(tmp_path / "ml-1m.zip")
    savemat(tmp_path / "weekly.mat", {"data": {"Y": WEEKLY}})
    for name in ("ratings.dat", "windows.dat", "ml-1m.zip", "weekly.mat"):
        assert_is_the_sample(load_movielens(str(tmp_path / name)))
    assert not server.requests


def test_the_download_is_cached(tmp_path, server):
    assert_is_the_sample(load_movielens())
    assert_is_the_sample(load_movielens(cache=tmp_path / "jaxtucker"))
    assert server.requests == ["https://files.grouplens.org/datasets/movielens/ml-1m.zip"]


def test_a_damaged_cache_is_replaced(tmp_path):
    (tmp_path / "ml-1m.zip").write_bytes(b"cut short")
    assert_is_the_sample(load_movielens(cache=tmp_path))


def test_a_wrong_download_is_refused_and_not_kept(tmp_path, server):
    server.content += b"changed"
    with pytest.raises(ValueError, match="does not match the known hash"):
        load_movielens(cache=tmp_path)
    assert not (tmp_path / "ml-1m.zip").exists()


def test_a_failed_download_says_what_to_do(server):
    server.content = None
    with pytest.raises(OSError, match="pass its path"):
        load_movielens()


def test_only_the_download_needs_pooch(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pooch", None)
    assert_is_the_sample(load_movielens(tmp_path / "served.zip"))
    with pytest.raises(ImportError, match="'datasets' extra"):
        load_movielens()


def test_importing_loads_no_optional_dependency():
    code = "import sys, jaxtucker.datasets; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pooch", "tensorly", "matplotlib", "tqdm"} & set(loaded)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("ratings.dat", "\n", "holds no ratings"),
        ("ratings.dat", RATINGS + "1::2::3", "line 5 of"),
        ("ratings.csv", "userId,movieId,rating,timestamp\n", "line 1 of"),
        ("ratings.dat", RATINGS + "0::1::3::956703932", "row 5 has user 0"),
        ("ratings.dat", "1::3953::3::956703932", "film 3953"),
        ("ratings.dat", "1::1::6::956703932", "rating 6"),
        ("ratings.dat", "1::1::3::956703931", "week 0"),
        ("ratings.dat", RATINGS * 2, "same film twice"),
        ("ml-1m.zip", "<html>", "not a zip file"),
        ("weekly.mat", "<html>", "not a MATLAB file"),
    ],
)
def test_bad_ratings_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        load_movielens(tmp_path / name)


def test_a_zip_of_something_else_is_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no ratings"):
        load_movielens(write_zip(tmp_path / "ml-100k.zip", "ml-100k/u.data"))


@pytest.mark.parametrize(
    ("data", "message"),
    [(WEEKLY, "struct data"), ({"Y": WEEKLY[:, :3]}, "struct data"), ({"Y": WEEKLY - 0.5}, "user 6039.5")],
)
def test_a_mat_file_of_something_else_is_refused(tmp_path, data, message):
    savemat(tmp_path / "weekly.mat", {"data": data})
    with pytest.raises(ValueError, match=message):
        load_movielens(tmp_path / "weekly.mat")


@pytest.mark.parametrize("load", [load_movielens, load_hyperspectral])
def test_a_missing_file_is_named(tmp_path, load):
    with pytest.raises(FileNotFoundError, match="absent"):
        load(tmp_path / "absent.mat")


@pytest.mark.parametrize(("name", "dtype"), [("indian_pines", np.uint16), ("hsi", np.float32)])
def test_the_only_cube_is_found(tmp_path, name, dtype):
    cube = np.arange(24, dtype=dtype).reshape(2, 3, 4)
    savemat(tmp_path / "cube.mat", {"wavelengths": np.arange(4), name: cube})
    np.testing.assert_array_equal(load_hyperspectral(tmp_path / "cube.mat"), cube.astype(float), strict=True)


def test_one_of_several_cubes_must_be_chosen(tmp_path):
    path = tmp_path / "cubes.mat"
    savemat(path, {"raw": np.zeros((2, 3, 4)), "clean": np.ones((2, 3, 2))})
    assert load_hyperspectral(path, variable="clean").shape == (2, 3, 2)
    with pytest.raises(ValueError, match="several cubes"):
        load_hyperspectral(path)
    with pytest.raises(ValueError, match="no cube named 'hsi'"):
        load_hyperspectral(path, variable="hsi")


def test_bad_cubes_are_refused(tmp_path):
    path = tmp_path / "cube.mat"
    savemat(path, {"labels": np.ones((30, 30))})
    with pytest.raises(ValueError, match=r"no real array of order 3.*labels"):
        load_hyperspectral(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        load_hyperspectral(path)
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    with pytest.raises(ValueError, match="-v7"):
        load_hyperspectral(path)
