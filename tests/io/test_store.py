"""`save` and `load`."""

import collections
import datetime
import decimal
import io
import json
import os
import pickle
import uuid
import zipfile
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from fixtures import small
from fixtures.small import CORE, DAYS, FACTORS, GAPPY, KNOWN, LARGER, LEVELS, SITES, TRUTH, without_x64
from reference import assert_close

import jaxtucker as jt
from jaxtucker.io.store import value_record
from jaxtucker.solvers.memory import fitted_memory

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FORMAT_1 = Path(__file__).parents[1] / "fixtures/format1"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.jt"


@pytest.fixture
def again(path):
    def again(x):
        jt.save(path, x)
        return jt.load(path)

    return again


def tensor(dtype=np.float64, scale=1):
    return jt.TuckerTensor(dtype(scale * CORE / 3), [dtype(u) for u in FACTORS])


def assert_identical(tree, other):
    assert jax.tree.structure(tree) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(tree), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def rewrite(path, change):
    """Let `change` edit the manifest and the other members, and keep the checksums right."""
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    change(manifest := json.loads(members.pop("jaxtucker.json")), members)
    with zipfile.ZipFile(path, "w") as file:
        for name, data in ({"jaxtucker.json": json.dumps(manifest)} | members).items():
            file.writestr(name, data)


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tensor_comes_back_bit_for_bit(again, dtype):
    assert_identical(again(tensor(dtype)), tensor(dtype))


def test_a_batch_of_tensors(again):
    batch = jax.tree.map(lambda a, b: np.stack([a, b]), tensor(), tensor(scale=2))
    assert_identical(again(batch), batch)


def test_the_file_can_be_read_with_numpy_alone(path):
    jt.save(str(path), tensor())
    with np.load(path) as file:
        manifest = json.loads(file["jaxtucker.json"])
        assert (manifest["format"], manifest["kind"]) == (4, "tensor")
        np.testing.assert_array_equal(file[manifest["content"]["core"]["$array"]], CORE / 3)
    assert os.listdir(path.parent) == [path.name]


SOLVERS = {
    "GRAP": jt.GRAP(),
    "RFGRAP": jt.RFGRAP(),
    "RGD": jt.RGD(),
    "RCG": jt.RCG(),
    "GaussNewton": jt.GaussNewton(),
    "TrustRegion": jt.TrustRegion(),
    "TRAM": jt.TRAM(),
    "paper's TRAM": jt.TRAM.paper(),
    "Optax": jt.Optax(optax.adam(optax.linear_schedule(0.1, 0.01, 6), mu_dtype="bfloat16")),
}


def bits(tree):
    def plain(a):
        return jax.random.key_data(a) if jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key) else a

    return jax.tree.map(plain, tree)


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_gets_its_state_back_bit_for_bit(again, rng, name):
    """The memory is made up, so that nothing is compiled."""

    def made_up(like):
        if jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key):
            return jax.random.key(rng.integers(100))
        return jax.device_put(np.asarray(rng.uniform(0, 9, like.shape)).astype(like.dtype))

    f, solver, past = small.loss(), SOLVERS[name], jt.load(FORMAT_1 / "solution.jt")
    memory = jax.tree.map(made_up, jax.eval_shape(solver.init, f, past.tensor).memory)
    solution = past.replace(state=past.state.replace(memory=memory, key=made_up(past.state.key)))
    loaded = again(solution)
    state = loaded.state.replace(memory=fitted_memory(loaded.state.memory, memory, name))
    assert_identical(bits(loaded.replace(state=state)), bits(solution))


def test_a_solve_that_is_saved_and_resumed_equals_the_uninterrupted_one(again):
    """A matrix compiles fastest, and two solves that differ in their callback compile once."""
    f, solver = jt.completion_loss(jt.Observations.from_dense(GAPPY[..., 1])), SOLVERS["Optax"]
    x0 = jt.TuckerTensor(np.eye(2), small.start().factors[:2])
    whole, first = (
        jt.minimize(f, x0, solver, max_steps=6, callback=stop)
        for stop in (lambda _: False, lambda progress: progress.steps == 3)
    )
    loaded = again(first)
    assert repr(loaded) == repr(first)
    rest = jt.minimize(f, loaded, solver, max_steps=3)
    assert (loaded.steps, rest.steps, whole.steps) == (3, 6, 6)
    assert_close(rest.tensor.to_dense(), np.asarray(whole.tensor.to_dense()))
    assert_close(np.asarray(rest.history.value)[:7], np.asarray(whole.history.value))


def test_the_metric_and_the_times_are_kept(again):
    solution = jt.load(FORMAT_1 / "solution.jt")
    history = solution.history.replace(metric=np.arange(4.0), seconds=np.float32([0, 1, 2, 4]))
    assert_identical(again(solution.replace(history=history)).history, history)


def test_a_model_keeps_its_search_and_its_entries(again):
    fit = small.complete(GAPPY, penalty=1e-3, weights=np.linspace(1, 2, 4))
    loaded = again(fit)
    for name in ("path", "gaps", "validation_error", "timed_out", "settings"):
        assert getattr(loaded, name) == getattr(fit, name)
    assert loaded.summary() == fit.summary()
    np.testing.assert_array_equal(*(m.fold_in(LARGER[6, :5], 0).filled() for m in (loaded, fit)))


_NAIVE = DAYS.tz_localize(None)
AXES = {
    "text": pd.Index(list("abcdé")),
    "nullable text": pd.Index(list("abcde"), dtype="string"),
    "large integers": pd.Index(2**60 + np.arange(5)),
    "nullable integers": pd.Index(range(5), dtype="Int32"),
    "floats": pd.Index([0.1, 0.2, 1 / 3, 7, np.inf]),
    "nanoseconds": _NAIVE + pd.Timedelta(1, "ns"),
    "named zone": DAYS,
    "UTC": DAYS.tz_convert("UTC"),
    "fixed offset": DAYS.tz_convert(datetime.timezone(datetime.timedelta(hours=5.5))),
    "dates": pd.Index(DAYS.date),
    "times of day": pd.Index([datetime.time(hour, 30) for hour in range(5)]),
    "durations": _NAIVE - _NAIVE[0],
    "periods": pd.period_range("2024-01", periods=5, freq="M"),
    "bins": pd.CategoricalIndex(pd.cut(np.arange(5), 5)),
    "Arrow decimals": pd.Index(map(decimal.Decimal, "12345"), pd.ArrowDtype(pa.decimal128(4, 1))),
    "Arrow zone": DAYS.astype(pd.ArrowDtype(pa.timestamp("us", "Europe/Paris"))),
    "Arrow text": pd.Index(list("abcde"), pd.ArrowDtype(pa.string())),
    "calendar dates": pd.Index(
        list(xr.date_range("2024-02-27", periods=5, calendar="noleap", use_cftime=True))
    ),
    "pairs": pd.Index(
        list(zip(DAYS, _NAIVE.to_period("D"), _NAIVE - _NAIVE[0], strict=True)), tupleize_cols=False
    ),
    "UUIDs": pd.Index([uuid.UUID(int=n) for n in range(5)]),
    "mixed": pd.Index([1, "1", (1, "a"), b"1", decimal.Decimal("1.5")], tupleize_cols=False),
}


@pytest.mark.parametrize("name", AXES)
def test_the_labels_of_a_frame_keep_their_type(again, name):
    rows = small.frame(axes=(SITES, range(5), LEVELS))
    rows["day"] = AXES[name].take(rows.day)
    fit = small.complete_frame(rows)
    loaded = again(fit)
    assert list(loaded.labels["day"]) == list(AXES[name]) and loaded.labels["day"].dtype == AXES[name].dtype
    pd.testing.assert_frame_equal(loaded.filled(), fit.filled(), check_exact=True)
    assert_close(loaded.predict(rows), TRUTH.ravel(), 1e-5)


@pytest.mark.parametrize("kind", ["plain", "stacked", "zoned", "grid", "calendar"])
def test_the_labels_of_a_data_array_are_kept(again, kind):
    array = small.data_array().assign_attrs(fill=np.float32("nan"), valid=np.arange(2), notes={"by": None})
    array = {
        "plain": lambda: array,
        "stacked": lambda: array.assign_coords(
            a=("level", [1, 1, 2, 2]), b=("level", list("xyxy"))
        ).set_index(level=["a", "b"]),
        "zoned": lambda: array.assign_coords(day=DAYS),
        "calendar": lambda: array.assign_coords(
            day=xr.date_range("2024-02-28", periods=5, calendar="360_day", use_cftime=True)
        ),
        "grid": lambda: array.assign_coords(area=(("site", "level"), TRUTH[:, 0])),
    }[kind]()
    loaded = again(small.complete(array))
    xr.testing.assert_identical(loaded.filled().where(KNOWN), array)
    assert_close(loaded.filled(), TRUTH, 1e-5)


@pytest.mark.skipif(pd.__version__.startswith("2.2."), reason="that pandas fails on these zones by itself")
def test_a_zone_of_dateutil_comes_back_by_its_name(again):
    days = DAYS.tz_convert("dateutil/Asia/Tokyo")
    loaded = again(small.complete_frame(small.frame(axes=(SITES, days, LEVELS)))).labels["day"]
    assert (list(loaded), str(loaded.tz)) == (list(days), "Asia/Tokyo")


def test_what_load_could_not_read_is_not_saved(path, monkeypatch):
    fit = small.complete(small.data_array())
    monkeypatch.delitem(value_record._READERS, "tuple")
    with pytest.raises(TypeError, match="load could not read it"):
        jt.save(path, fit)
    assert not path.exists()


def test_an_encoding_is_saved_but_for_its_live_objects(again):
    array = small.data_array()
    array.encoding = {"dtype": np.dtype("int16"), "chunks": (2, 5, 4), "codec": object()}
    with pytest.warns(UserWarning, match="'codec' cannot be saved"):
        assert again(small.complete(array)).filled().encoding == {"dtype": np.int16, "chunks": (2, 5, 4)}


def test_float64_is_rounded_with_a_warning_while_x64_is_off(path):
    jt.save(path, tensor())
    with without_x64(), pytest.warns(UserWarning, match="rounded to float32 .*jax_enable_x64"):
        assert_identical(jt.load(path), tensor(np.float32))
    with without_x64(), pytest.warns(UserWarning, match="rounded to float32"):
        assert jt.load(FORMAT_1 / "solution.jt").value.dtype == np.float32
    jt.save(path, tensor(scale=1e100))
    with without_x64(), pytest.raises(ValueError, match="overflows float32"):
        jt.load(path)
    jt.save(path, tensor(np.float32))
    with without_x64():
        assert_identical(jt.load(path), tensor(np.float32))


@pytest.mark.parametrize("step", ["numpy.save", "os.fsync", "os.replace"])
@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()], ids=repr)
def test_a_failed_write_leaves_the_old_file_and_no_other(path, monkeypatch, step, error):
    def fail(*args, **options):
        raise error

    path.write_bytes(b"old")
    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(step, fail)
        jt.save(path, tensor())
    assert (path.read_bytes(), os.listdir(path.parent)) == (b"old", [path.name])


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_saving_over_a_file_keeps_links_and_permissions(path):
    path.touch(0o600)
    (link := path.with_name("latest.jt")).symlink_to(path)
    jt.save(link, tensor())
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert_identical(jt.load(path), tensor())


def test_what_cannot_be_saved(path):
    with pytest.raises(TypeError, match="the path first"):
        jt.save(tensor(), path)
    with pytest.raises(TypeError, match="for Observations use write_tns"):
        jt.save(path, jt.Observations.from_dense(GAPPY))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: jt.save(path, x))(tensor())
    with pytest.raises(TypeError, match=r"attribute .* of type range"):
        jt.save(path, small.complete(small.data_array().assign_attrs(rows=range(3))))
    with pytest.raises(FileNotFoundError, match=r"absent.*x\.jt"):
        jt.save(path.parent / "absent/x.jt", tensor())
    assert os.listdir(path.parent) == []


def test_a_file_cut_short_anywhere_is_refused(path):
    data = (FORMAT_1 / "tensor.jt").read_bytes()
    for length in range(0, len(data), 11):
        path.write_bytes(data[:length])
        with pytest.raises(
            ValueError, match="damaged or incomplete" if length >= 44 else "not a file written"
        ):
            jt.load(path)


def test_no_changed_bit_gives_another_tensor(path):
    data, refused = (FORMAT_1 / "tensor.jt").read_bytes(), 0
    for place in range(0, len(data), 3):
        path.write_bytes(data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :])
        try:
            x = jt.load(path)
        except ValueError as error:
            refused += "saved.jt is damaged" in str(error)
        else:  # The bit was in a date or another field that is not read.
            assert all(map(np.array_equal, (x.core, *x.factors), (CORE, *FACTORS)))
    assert refused > len(data) / 6


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda manifest, _: manifest.update(format=5, content=0), "format 5, but .* up to 4; upgrade"),
        (lambda manifest, _: manifest.pop("format"), "damaged"),
        (lambda manifest, _: manifest.update(kind="other"), "damaged"),
        (lambda manifest, _: manifest["content"]["factors"].pop(), "damaged"),
        (lambda _, members: members.pop("1.npy"), "damaged"),
        (lambda _, members: members.update({"1.npy": npy(np.eye(3))}), "damaged"),
        (lambda _, members: members.update({"0.npy": npy(CORE.astype(object))}), "damaged.*pickle"),
    ],
)
def test_newer_and_inconsistent_files(path, change, cause):
    jt.save(path, tensor())
    rewrite(path, change)
    with pytest.raises(ValueError, match=cause):
        jt.load(path)


def test_foreign_files(path):
    np.savez(npz := io.BytesIO(), core=CORE)
    for data in (b"1 1 1 2.5\n", npy(CORE), npz.getvalue(), pickle.dumps(CORE)):
        path.write_bytes(data)
        with pytest.raises(ValueError, match=r"saved\.jt is not a file written by jaxtucker\.save"):
            jt.load(path)
    with pytest.raises(ValueError, match="use load"):
        jt.read_tns(FORMAT_1 / "tensor.jt")
    with pytest.raises(FileNotFoundError):
        jt.load(path.with_name("absent.jt"))


def test_the_state_of_a_loop_is_saved_and_goes_on(tmp_path):
    f, solver = small.loss(), jt.RCG()
    state = solver.step(f, solver.step(f, solver.init(f, small.start())))
    jt.save(tmp_path / "state.jt", state)
    loaded, whole = jt.load(tmp_path / "state.jt"), jt.minimize(f, small.start(), solver, max_steps=5)
    assert_close(solver.step(f, loaded).value, np.asarray(whole.history.value[3]), 1e-9)
    for start in (state, loaded):
        rest = jt.minimize(f, start, solver, max_steps=3)
        assert rest.steps == 5
        assert_close(rest.history.value[2:], np.asarray(whole.history.value[2:]), 1e-9)
    with pytest.raises(ValueError, match="another solver"):
        jt.minimize(f, loaded, jt.GRAP())


def test_the_written_bytes_are_checked_before_they_replace_a_file(path, monkeypatch):
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "save", lambda file, array, **_: file.write(b"wrong"))
    with pytest.raises(TypeError, match="load could not read it"):
        jt.save(path, tensor())
    assert (path.read_bytes(), os.listdir(path.parent)) == (b"old", [path.name])


def test_a_write_protected_file_is_left_alone(path):
    path.write_bytes(b"old")
    path.chmod(0o444)
    for write, x in ((jt.save, tensor()), (jt.write_tns, jt.Observations.from_dense(GAPPY))):
        with pytest.raises(PermissionError, match="write-protected"):
            write(path, x)
    assert path.read_bytes() == b"old"


def test_a_tensor_that_underflows_without_x64_is_refused(path):
    jt.save(path, tensor(scale=1e-60))
    with without_x64(), pytest.raises(ValueError, match="underflows float32"):
        jt.load(path)


Scores = collections.namedtuple("Scores", "total largest")


def scores(x):
    low = x.core.min().astype("bfloat16")
    return collections.OrderedDict(z=Scores(x.core.sum(), x.core.max()), a=low)


def test_a_metric_of_any_dtype_and_container_is_kept_and_goes_on(again):
    f, options = small.loss(), {"solver": jt.RCG(), "metric": scores}
    first = jt.minimize(f, small.start(), max_steps=2, **options)
    loaded = again(first)
    np.testing.assert_array_equal(loaded.history.metric["a"], first.history.metric["a"], strict=True)
    np.testing.assert_array_equal(loaded.history.metric["z"].total, first.history.metric["z"].total)
    assert_identical(
        *(jt.minimize(f, past, max_steps=1, **options).history.metric for past in (loaded, first))
    )


def test_a_masked_attribute_keeps_its_mask_but_not_what_that_hides(again):
    marks = np.ma.array([1.0, -999.0], mask=[False, True])
    found = again(small.complete(small.data_array().assign_attrs(marks=marks))).filled().attrs["marks"]
    assert found.tolist() == [1, None] and -999 not in found.data


@pytest.mark.parametrize("how", ["mask", "weights"])
@pytest.mark.parametrize(
    "form",
    [
        small.data_array,
        small.dataset,
        small.wide,
        lambda a: small.wide(a).convert_dtypes(dtype_backend="pyarrow"),
        lambda a: small.frame(a).set_index(small.INDEX).ozone,
    ],
    ids=["DataArray", "Dataset", "wide", "Arrow", "Series"],
)
def test_a_file_holds_nothing_that_was_hidden(form, how, path, again):
    secret = np.float64(123456.789)
    fit = small.complete(form(np.where(KNOWN, TRUTH, secret)), **{how: form(1.0 * KNOWN)})
    assert again(fit).filled().equals(fit.filled())
    with zipfile.ZipFile(path) as file:
        assert not any(secret.tobytes() in file.read(name) for name in file.namelist())
