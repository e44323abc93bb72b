"""The container of a saved file: a ZIP archive of one JSON manifest and `.npy` arrays."""

import contextlib
import io
import json
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import jax
import numpy as np

from jaxtucker._pytree import is_concrete
from jaxtucker.io.atomic import PathLike, replacing
from jaxtucker.tensor.dtypes import narrowed

FORMAT = 4
_MANIFEST = "jaxtucker.json"

# A part of the manifest. Where it holds an array, the file holds {"$array": the member's name}.
Record = dict[str, Any]

# What zipfile, NumPy and the readers of records raise on wrong bytes.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_NONSENSE = (LookupError, TypeError, ValueError, AttributeError)


def fields(holder: Any, names: str) -> Record:
    """The attributes with these names, which are set apart by spaces."""
    return {name: getattr(holder, name) for name in names.split()}


def write(path: PathLike, record: Record, check: Callable[[Record], object]) -> None:
    """Write `record`, which is made of JSON values and arrays, if `check` can read the written bytes."""
    arrays: dict[str, np.ndarray] = {}

    def refer(array: Any) -> Any:
        if not is_concrete(array):
            raise TypeError("a traced value cannot be saved: call save outside jit, grad and vmap")
        if isinstance(array, np.generic):
            return array.item()
        array, name = np.asarray(array), f"{len(arrays)}.npy"
        # NumPy's files have no name for bfloat16 and JAX's other narrow types, whose values float32 holds.
        is_narrow = array.dtype.type.__module__ == "ml_dtypes"
        arrays[name] = array.astype(np.float32) if is_narrow else array
        return {"$array": name} | ({"dtype": array.dtype.name} if is_narrow else {})

    manifest = json.dumps({"format": FORMAT} | record, default=refer, allow_nan=False, indent=1)
    with replacing(path) as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zipped:
            with zipped.open(_MANIFEST, "w") as member:
                member.write(manifest.encode())
            for name, array in arrays.items():
                with zipped.open(name, "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
        file.seek(0)
        try:
            check(read(file, path))
        except _DAMAGE + _NONSENSE as error:
            raise TypeError(
                f"this cannot be saved, since load could not read it ({type(error).__name__}: {error}); "
                "convert unusual labels and attributes to text, numbers or dates"
            ) from error


def read(file: IO[bytes], path: PathLike) -> Record:
    """The record in the open file at `path`, with NumPy arrays. Every member's checksum is verified."""
    # The first member's name starts at byte 30, so a file that is cut short is still recognised.
    ours = file.read(30 + len(_MANIFEST))[30:] == _MANIFEST.encode()
    with damage_reported(path):
        zipped = zipfile.ZipFile(file) if ours or zipfile.is_zipfile(file) else None
    if zipped is None or not (ours or _MANIFEST in zipped.namelist()):
        raise ValueError(f"{path} is not a file written by jaxtucker.save; for text files use read_tns")

    def resolve(node: Record) -> Any:
        if "$array" not in node:
            return node
        array = np.lib.format.read_array(io.BytesIO(zipped.read(node["$array"])), allow_pickle=False)
        return array.astype(node.get("dtype", array.dtype), copy=False)

    with damage_reported(path):
        manifest = zipped.read(_MANIFEST)
        if (version := json.loads(manifest)["format"]) <= FORMAT:
            return json.loads(manifest, object_hook=resolve)
    raise ValueError(f"{path} has format {version}, but this release reads up to {FORMAT}; upgrade jaxtucker")


@contextlib.contextmanager
def damage_reported(path: PathLike) -> Iterator[None]:
    """Turn whatever wrong content causes into one `ValueError` that names the file."""
    try:
        yield
    except _DAMAGE + _NONSENSE as error:
        raise ValueError(f"{path} is damaged or incomplete ({type(error).__name__}: {error})") from error


class Placer:
    """Puts stored arrays on the device, and notes what that does to float64 while x64 is off."""

    def __init__(self) -> None:
        self.rounded, self.loss = False, ""

    def __call__(self, array: np.ndarray, is_data: bool = False) -> jax.Array:
        """The array on the device. Underflow is a loss only in data, since a solve's errors may be tiny."""
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        with np.errstate(over="ignore"):
            cast = array.astype(dtype, copy=False)
        if array.dtype in (np.float64, np.complex128) and dtype != array.dtype:
            self.rounded = True
            try:
                narrowed(array if is_data else array[np.isinf(cast)], dtype, "the file")
            except ValueError as error:
                self.loss = str(error)
        return jax.device_put(cast)
