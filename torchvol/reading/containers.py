"""From paths to the bytes of each table's file: wildcards, folders, and compressed files and archives."""

import bz2
import glob
import gzip
import io
import itertools
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from torchvol.errors import DataWarning, list_some, warn
from torchvol.locks import retry_while_locked
from torchvol.reading import limits

PathLike = str | os.PathLike[str]

_TABLES = (
    ".csv",
    ".tsv",
    ".txt",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".parquet",
    ".pq",
    ".feather",
    ".arrow",
    ".dta",
    ".json",
    ".jsonl",
)
_PACKED = (".gz", ".bz2", ".xz", ".zip")
_STREAMS: dict[tuple[bytes, ...], Callable[[io.BytesIO], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ",): lzma.open,
}
_DAMAGED = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_BLOCK = 1 << 20
_BLOCKS_UNMEASURED = 128


class Content(NamedTuple):
    """`member` is the name within an archive, or empty."""

    member: str
    raw: bytes


def stem(name: PathLike) -> str:
    """A file's name without the endings of its format."""
    path = PurePath(name)
    return PurePath(path.stem).stem if path.suffix.lower() in _PACKED and _is_table(path.stem) else path.stem


def _is_table(name: str) -> bool:
    return PurePath(name).suffix.lower() in _TABLES + _PACKED


def _tables_among(names: Sequence[str], place: object) -> list[str]:
    visible = [
        name for name in sorted(names) if not any(part.startswith((".", "~$", "_")) for part in PurePath(name).parts)
    ]
    if others := [name for name in visible if not _is_table(name)]:
        warn(
            f"{place}: left out {list_some(others)}, since only {', '.join(_TABLES + _PACKED)} files are read",
            DataWarning,
        )
    return list(filter(_is_table, visible))


def _has_wildcard(path: PathLike) -> bool:
    return any(mark in os.fspath(path) for mark in "*?")


def paths_matching(pattern: PathLike) -> list[Path]:
    """The path if it exists, else those that its `~`, `*` and `?` stand for. Windows' shells don't expand them."""
    for path in (pattern, os.path.expanduser(pattern)):
        if os.path.exists(path):
            return [Path(path)]
    # Brackets are common in the names of folders, and are no wildcards on Windows.
    found = glob.glob(os.path.expanduser(pattern).replace("[", "[[]"))
    # Excel keeps a file ~$name.xlsx beside a workbook that is open.
    return [path for path in map(Path, sorted(found)) if not path.name.startswith("~$")]


def files_in(path: PathLike | Sequence[PathLike]) -> list[Path]:
    files: list[Path] = []
    for given in [path] if isinstance(path, str | os.PathLike) else path:
        if not (matches := paths_matching(given)):
            lack = "no file matches" if _has_wildcard(given) else "there is no file or folder"
            raise FileNotFoundError(f"{lack} {os.fspath(given)}")
        for match in matches:
            if match.is_dir():
                files += filter(Path.is_file, (match / name for name in _tables_among(os.listdir(match), match)))
            else:
                files.append(match)
    if not files:
        raise ValueError(f"there are no files to read in {path}")
    limits.check_limit("files", len(files), limits.MOST_FILES)
    return files


def contents(file: Path) -> Iterator[Content]:
    """The file unpacked. An archive of several tables gives each, as a folder does."""
    limits.check_limit("bytes", file.stat().st_size, limits.MOST_BYTES)
    with retry_while_locked(lambda: file.open("rb"), file, "read") as stream:
        raw = stream.read() if file.is_file() else b"".join(_blocks_within_limit(stream, "bytes"))
    try:
        if opener := next((opener for marks, opener in _STREAMS.items() if raw.startswith(marks)), None):
            raw = _unpacked(opener, raw)
        yield from _members(raw, file) if raw.startswith((b"PK\3\4", b"PK\5\6")) else [Content("", raw)]
    except _DAMAGED as error:
        raise ValueError(f"this packed file is damaged or protected: {error}") from error


def _blocks_within_limit(stream: Any, what: str) -> Iterator[bytes]:
    size = 0
    while block := stream.read(_BLOCK):
        size += len(block)
        limits.check_limit(what, size, limits.MOST_BYTES)
        yield block


def _unpacked(opener: Callable[[io.BytesIO], Any], raw: bytes) -> bytes:
    """A compressed stream does not say how large it is. A large one is measured first, so that it can't fill memory."""
    blocks = _blocks_within_limit(opener(io.BytesIO(raw)), "bytes when unpacked")
    first = list(itertools.islice(blocks, _BLOCKS_UNMEASURED))
    rest = sum(map(len, blocks))
    return opener(io.BytesIO(raw)).read(sum(map(len, first)) + rest) if rest else b"".join(first)


def _members(raw: bytes, file: Path) -> Iterator[Content]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        limits.check_limit("bytes when unpacked", unpacked_size(archive), limits.MOST_BYTES)
        names = [part.filename for part in archive.infolist() if not part.is_dir()]
        if "[Content_Types].xml" in names or "mimetype" in names:
            yield Content("", raw)
            return
        names = names if len(names) == 1 else _tables_among(names, file)
        if not names:
            raise ValueError("this archive holds no table")
        limits.check_limit("files", len(names), limits.MOST_FILES)
        yield from (Content(name, archive.read(name)) for name in names)


def unpacked_size(archive: zipfile.ZipFile) -> int:
    return sum(part.file_size for part in archive.infolist())
