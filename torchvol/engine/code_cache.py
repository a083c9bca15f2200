"""Compiled code on disk, for the CPU and for GPUs, so that each kernel is compiled once on a machine."""

import contextlib
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

from torchvol.progress import explained_if_long

# Files kept: in all, and of one family of kernels, which differ only in their constants.
_MOST_FILES = 2_000
_MOST_VARIANTS = 32
_FAMILY_DIGITS = 16


def key_of(description: str, constant: re.Pattern[str]) -> str:
    """The file name of the code that this text describes in full. Its first digits ignore the text's constants."""
    texts = constant.sub("", description), description
    family, variant = (hashlib.sha256(text.encode()).hexdigest() for text in texts)
    return family[:_FAMILY_DIGITS] + variant[_FAMILY_DIGITS:]


def stored_or_compiled(key: str, compile_code: Callable[[], bytes], processor: str) -> bytes:
    """The code that is stored under this key, or else what `compile_code` gives, which is then stored."""
    if (code := _read(key)) is None:
        with explained_if_long(f"compiling a large kernel for {processor}. It is then cached"):
            code = compile_code()
        _write(key, code)
    return code


def _folder() -> Path:
    if chosen := os.environ.get("TORCHVOL_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchvol"


def _read(key: str) -> bytes | None:
    """The stored code, unless it is missing or fails its checksum."""
    try:
        stored = (_folder() / key).read_bytes()
    except (OSError, RuntimeError):
        return None
    with contextlib.suppress(OSError):
        os.utime(_folder() / key)
    checksum = stored[:32]
    code = stored[32:]
    return code if hashlib.sha256(code).digest() == checksum else None


def _write(key: str, code: bytes) -> None:
    # Without a writable cache each process compiles for itself.
    with contextlib.suppress(OSError, RuntimeError):
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, partial = tempfile.mkstemp(dir=folder)
        try:
            with open(handle, "wb") as file:
                file.write(hashlib.sha256(code).digest() + code)
            os.replace(partial, folder / key)
        finally:
            Path(partial).unlink(missing_ok=True)
        _prune(folder, key[:_FAMILY_DIGITS])


def _prune(folder: Path, family: str) -> None:
    """Delete the least recently used kernels. Any other file is left alone."""
    for prefix, most in ((family, _MOST_VARIANTS), ("", _MOST_FILES)):
        group = [name for name in os.listdir(folder) if name.startswith(prefix) and re.fullmatch("[0-9a-f]{64}", name)]
        if len(group) > most:
            for name in sorted(group, key=lambda name: (folder / name).stat().st_mtime_ns)[:-most]:
                (folder / name).unlink(missing_ok=True)
