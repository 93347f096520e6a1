"""Files that are whole or absent."""

import io
import json
import os
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from .. import limits
from ..errors import StorageError, UserError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror}. Choose another place, or make room. "
            "What was there is unchanged."
        ) from error


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever goes wrong while a stored file is decoded becomes one message about that file."""
    try:
        yield
    except UserError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:
        raise StorageError(
            f"{path} is damaged, cut short or not ours ({type(error).__name__}). "
            "Restore it from a copy, or make it again."
        ) from error


def _beside(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(6)}.partial")


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file whole or not at all. Missing folders are made."""
    with writing(path):
        if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
            path.write_bytes(content)
            return
        path = path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = _beside(path)
        try:
            with partial.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """Clear what killed writers left. Only the holder of the folder's lock may do so."""
    with writing(folder):
        for path in folder.glob(f".{'[0-9a-f]' * 12}.partial"):
            path.unlink()


def check_writable(path: Path) -> None:
    """Find out before the run, by trying. Missing folders are made."""
    with writing(path):
        if path.is_dir():
            raise StorageError(f"Cannot write {path}: it is a folder. Name a file.")
        if path.is_file() or not path.exists():
            path.resolve().parent.mkdir(parents=True, exist_ok=True)
            probe = _beside(path.resolve())
            probe.touch()
            probe.unlink()


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_bytes(path, (json.dumps(content, allow_nan=False, indent=1) + "\n").encode())


def read_json(path: Path, newest: int) -> dict[str, Any]:
    with reading(path):
        limits.check(
            f"The size of {path}", path.stat().st_size, limits.RESULT_FILE_BYTES, "Is it ours?"
        )
        return of_known_format(json.loads(path.read_bytes()), path, newest)


def write_tensors(path: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_bytes(path, buffer.getvalue())


def read_archive(path: Path) -> io.BytesIO:
    """Return the bytes of a file that torch saved, with the checksums verified,
    which torch skips.
    """
    content = path.read_bytes()
    if zipfile.ZipFile(io.BytesIO(content)).testzip() is not None:
        raise zipfile.BadZipFile
    return io.BytesIO(content)


def read_tensors(path: Path, newest: int) -> dict[str, Any]:
    with reading(path):
        content = torch.load(read_archive(path), map_location="cpu", weights_only=True)
        return of_known_format(content, path, newest)


def of_known_format(content: dict[str, Any], path: Path, newest: int) -> dict[str, Any]:
    if content["format"] > newest:
        raise StorageError(
            f"{path} has format {content['format']}, newer than the {newest} that this release "
            "reads. Upgrade ncv-torch."
        )
    return content
