"""A tree of JSON values and arrays in one zip file. Reading it runs no code."""

import io
import json
import math
import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._utils import Array
from .._utils.files import PathLike, write_atomically
from .migrations import VERSION, Record, migrate

FORMAT = "sdreml"
_MANIFEST = "sdreml.json"
# We store members uncompressed. This leaves room for a file that another tool has repacked.
_MAX_EXPANSION = 50
# Limits on the total unpacked size, and on the manifest, which takes far more memory once parsed.
_MAX_BYTES, _MAX_MANIFEST_BYTES = 2**31, 2**26
_MALFORMED_FILE_ERRORS = (
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError),
    *(EOFError, MemoryError, OSError, SyntaxError, tokenize.TokenError),
    *(zipfile.BadZipFile, zlib.error, struct.error),
)


class Refusal(ValueError):
    """An error that already says what is wrong with the file."""


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Convert any error that a malformed file causes into a ValueError that names the file."""
    try:
        yield
    except Refusal as refusal:
        raise ValueError(f"{os.fspath(path)!r} {refusal}") from None
    except _MALFORMED_FILE_ERRORS as error:
        raise ValueError(
            f"{os.fspath(path)!r} is damaged ({type(error).__name__}: {error}). "
            "Restore it from a copy, or save the model again."
        ) from error


def write_archive(path: PathLike, content: Record) -> None:
    arrays: list[Array] = []
    manifest = {"format": FORMAT, "version": VERSION, **_encode(content, arrays)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        # A default ZipInfo has a fixed date, so the same model always gives the same bytes.
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(arrays):
            member = io.BytesIO()
            np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{number}.npy"), member.getvalue())
    write_atomically(path, buffer.getvalue())


def read_archive(path: PathLike) -> Record:
    with open(os.fspath(path), "rb") as file, reading(path):
        size, start = os.fstat(file.fileno()).st_size, file.read(30 + len(_MANIFEST))
        foreign = Refusal("is not an sdreml model file. Pass one that sdreml.save wrote.")
        if not zipfile.is_zipfile(file):
            is_zip = b"PK\x03\x04".startswith(start[:4])
            is_ours = is_zip and _MANIFEST.encode().startswith(start[30:])
            if not is_ours:
                raise foreign
            state = "is cut short (truncated), or its end is damaged" if size else "is empty"
            raise Refusal(f"{state}. Copy it again, in binary mode, or save the model again.")
        with zipfile.ZipFile(file) as archive:
            declared = sum(max(info.file_size, info.compress_size) for info in archive.infolist())
            if _MANIFEST not in archive.namelist() and not start.endswith(_MANIFEST.encode()):
                raise foreign
            if declared > _MAX_EXPANSION * size:
                raise ValueError(f"it declares the absurd size of {declared:,} bytes in {size:,}")
            if declared > _MAX_BYTES or archive.getinfo(_MANIFEST).file_size > _MAX_MANIFEST_BYTES:
                raise Refusal(f"unpacks to {declared:,} bytes, beyond the limits of a model file.")
            manifest = json.loads(_read_member(archive, _MANIFEST))
            if manifest["format"] != FORMAT:
                raise foreign
            version = manifest["version"]
            if type(version) is not int or version < 1:
                raise ValueError(f"{version!r} is not a format version")
            if version > VERSION:
                raise Refusal(
                    f"has format version {version}, newer than the version {VERSION} that this "
                    "sdreml reads. Upgrade sdreml."
                )
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = {name: _parse_array(_read_member(archive, name)) for name in names}
            return migrate(_decode(manifest, arrays), version)


def count_numbers(content: Any) -> int:
    """Return the total number of entries of the arrays in a tree."""
    if isinstance(content, dict | list | tuple):
        return sum(map(count_numbers, content.values() if isinstance(content, dict) else content))
    return content.size if isinstance(content, np.ndarray) else 0


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:
        # Limit the read to the declared size, in case the member unpacks to more than it declares.
        return member.read(archive.getinfo(name).file_size + 1)


def _parse_array(data: bytes) -> Array:
    stream = io.BytesIO(data)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array has an unknown header")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"an array has dtype {dtype}, and only numbers are allowed")
    if (
        math.prod(shape) * dtype.itemsize != len(data) - stream.tell()
        or max(shape, default=0) > 2**31
    ):
        raise ValueError(f"an array declares the size {shape}, but has {len(data):,} bytes")
    return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)


def _encode(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OU":
            return {"$strings": [str(item) for item in value]}
        arrays.append(value)
        return {"$array": f"{len(arrays) - 1}.npy"}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if isinstance(value, tuple):
        return {"$tuple": _encode(list(value), arrays)}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _encode(item, arrays) for key, item in value.items()}
        return {"$dict": _encode([list(pair) for pair in value.items()], arrays)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"A model file stores only numbers and text, so it cannot store {value!r}.")


def _decode(value: Any, arrays: dict[str, Array]) -> Any:
    match value:
        case {"$array": name}:
            # Each array can be used once, so that a small file cannot describe a large law.
            return arrays.pop(name)
        case {"$strings": items}:
            return np.array([str(item) for item in items], dtype=object)
        case {"$float": text}:
            return float(text)
        case {"$tuple": items}:
            return tuple(_decode(items, arrays))
        case {"$dict": pairs}:
            return dict(_decode(pairs, arrays))
        case dict():
            return {key: _decode(item, arrays) for key, item in value.items()}
        case list():
            return [_decode(item, arrays) for item in value]
    return value
