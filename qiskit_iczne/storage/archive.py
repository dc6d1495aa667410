"""The container of a saved run: an uncompressed ZIP file, written atomically, checked when read.

While a run goes on, *updates* may follow the ZIP file. Each is a mark and then a small ZIP file. An
update that was cut off is skipped, so adding one cannot harm what the file already holds.
"""

import io
import math
import os
import secrets
import zipfile
from collections import defaultdict
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import numpy as np

#: The first member. Its name marks a file as ours even when the end of the file is missing.
MANIFEST = "qiskit_iczne.json"
#: Stands before each update.
_UPDATE = b"\0qiskit_iczne update\0"


def pack_members(members: Mapping[str, bytes | np.ndarray], file: BinaryIO) -> None:
    """Write the members to an open file, arrays as ``.npy``."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            if isinstance(content, np.ndarray):
                name = f"{name}.npy"
                buffer = io.BytesIO()
                np.save(buffer, content.copy(order="C"), allow_pickle=False)
                content = buffer.getvalue()
            archive.writestr(zipfile.ZipInfo(name), content)


def write_members(members: Mapping[str, bytes | np.ndarray], path: str | os.PathLike[str]) -> None:
    """Write the members atomically: `path` always holds the old file or the whole new one."""
    final = Path(os.path.realpath(path))
    draft = final.with_name(f".{secrets.token_hex(8)}.iczne-draft")
    try:
        with open(draft, "xb") as file:
            pack_members(members, file)
            file.flush()
            os.fsync(file.fileno())
        if final.exists():
            draft.chmod(final.stat().st_mode)
        os.replace(draft, final)
    except FileNotFoundError as error:
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.") from error
    finally:
        draft.unlink(missing_ok=True)


def append_members(members: Mapping[str, bytes | np.ndarray], path: str | os.PathLike[str]) -> None:
    """Add the members to the end of a file that exists, as an update."""
    pack_members(members, buffer := io.BytesIO())
    with open(os.open(path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0)), "ab") as file:
        file.write(_UPDATE + buffer.getvalue())
        file.flush()
        os.fsync(file.fileno())


def read_members(path: str | os.PathLike[str] | io.BytesIO) -> tuple["Members", list["Members"]]:
    """Return the members of a file, and those of each of its whole updates."""
    with nullcontext(path) if isinstance(path, io.BytesIO) else open(path, "rb") as file:
        file.seek(0)
        if file.read(30 + len(MANIFEST))[30:] != MANIFEST.encode():
            return Members(file, path), []
        file.seek(0)
        first, *rest = file.read().split(_UPDATE)
    updates = []
    for content in rest:
        with suppress(ValueError):
            updates.append(Members(io.BytesIO(content), path))
    return Members(io.BytesIO(first), path), updates


class Members:
    """The members of a ZIP file. Nothing that is read can be larger than the file itself."""

    def __init__(self, file: BinaryIO, path: object) -> None:
        self._path = path
        foreign = ValueError(f"{path} is not a saved IC-ZNE run: it is a file of another kind.")
        self._size = file.seek(0, os.SEEK_END)
        file.seek(0)
        head = file.read(30 + len(MANIFEST))
        mark = MANIFEST.encode()
        ours = b"PK\x03\x04".startswith(head[:4]) and mark.startswith(head[30:])
        try:
            archive = zipfile.ZipFile(file)
        except Exception as error:
            if not ours:
                raise foreign from None
            raise ValueError(f"{path} is truncated, or its index is damaged.") from error
        entries = archive.infolist()
        if MANIFEST not in archive.namelist():
            raise self.damaged("it has no manifest") if ours and len(head) > 30 else foreign
        if any(entry.compress_type != zipfile.ZIP_STORED for entry in entries):
            raise self.damaged("its members are compressed, which hides their size")
        self._check_size(sum(max(entry.file_size, entry.compress_size) for entry in entries))
        try:
            self._content = {entry.filename: archive.read(entry) for entry in entries}
        except Exception as error:
            raise self.damaged(str(error)) from error

    def damaged(self, why: str) -> ValueError:
        """Return the error for a file that is ours but cannot be trusted."""
        return ValueError(f"{self._path} is damaged: {why}.")

    def _check_size(self, size: int) -> None:
        if size > self._size:
            why = f"it claims an absurd size of {size:,} bytes, and has {self._size:,}"
            raise self.damaged(why)

    @cached_property
    def _folders(self) -> dict[str, list[str]]:
        folders = defaultdict(list)
        for folder, slash, name in (path.rpartition("/") for path in self._content):
            folders[folder + slash].append(name.removesuffix(".npy"))
        return folders

    def arrays_in(self, folder: str) -> list[str]:
        """Return the names of the arrays in a folder, in the order in which they were written."""
        return self._folders[folder]

    def raw(self, name: str) -> bytes:
        """Return a member's bytes."""
        if name not in self._content:
            raise self.damaged(f"it lacks {name}")
        return self._content[name]

    def array(
        self, name: str, dtype: str, shape: tuple[int | None, ...] | None = None
    ) -> np.ndarray:
        """Return an array, checked against `dtype` and `shape`. None in `shape` is any length."""
        buffer = io.BytesIO(content := self.raw(f"{name}.npy"))
        try:
            np.lib.format.read_magic(buffer)
            found, fortran, kind = np.lib.format.read_array_header_1_0(buffer)
        except Exception as error:
            raise self.damaged(f"{name} is not an array") from error
        self._check_size(max((math.prod(found) * kind.itemsize, *found)))
        fits = shape is None or (
            len(shape) == len(found)
            and all(a in (None, b) for a, b in zip(shape, found, strict=True))
        )
        whole = (
            min(found, default=0) >= 0
            and math.prod(found) * kind.itemsize == len(content) - buffer.tell()
        )
        if kind != np.dtype(dtype) or fortran or not fits or not whole:
            raise self.damaged(f"{name} has the wrong type or size")
        return np.frombuffer(content, kind, offset=buffer.tell()).reshape(found).copy()

    def indices(
        self, name: str, low: int, high: int, shape: tuple[int | None, ...] | None = None
    ) -> np.ndarray:
        """Return an array of integers, checked to satisfy ``low <= value < high``."""
        array = self.array(name, "<i8", shape)
        if array.size and not (low <= array.min() and array.max() < high):
            raise self.damaged(f"{name} is out of range")
        return array
