"""Folders that torchvol owns: claiming one, writing into it atomically, and its manifest."""

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchvol.errors import list_some
from torchvol.locks import FileLockedError, retry_while_locked
from torchvol.version import __version__

FORMAT = 1
MANIFEST = "manifest.json"
_PARTIAL = ".torchvol-partial-"
_LEFT_BY_THE_SYSTEM = (".DS_Store", "Thumbs.db", "desktop.ini", "lost+found")


class FolderInUseError(FileExistsError, ValueError):
    """The folder holds something that must not be overwritten or mixed in."""


def plain_json(value: Any) -> Any:
    """The value as JSON would give it back."""
    return json.loads(json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else repr(item)))


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """`write` fills a temporary file, which takes the path's place only when it is whole and on disk."""
    partial = path.with_name(f"{_PARTIAL}{uuid.uuid4().hex}")
    try:
        write(partial)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        retry_while_locked(lambda: partial.replace(path), path, "write")
    except FileLockedError:
        raise
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, f"could not write {path}: {cause}. What was written before is intact") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        raise FileNotFoundError(f"{folder} is not a saved torchvol result: it has no {MANIFEST}")
    try:
        manifest = json.loads((folder / MANIFEST).read_text("utf-8"))
    except ValueError as error:
        raise ValueError(f"{folder / MANIFEST} is damaged: {error}") from error
    if not isinstance(manifest, dict) or not {"format", "torchvol", "kind", "identity", "complete"} <= manifest.keys():
        raise ValueError(f"{folder / MANIFEST} was not written by torchvol")
    if manifest["format"] != FORMAT:
        raise ValueError(
            f"{folder} is in format {manifest['format']}, but torchvol {__version__} reads format {FORMAT}; upgrade it"
        )
    for key in ("identity", "tables") if manifest["complete"] else ("identity",):
        if not isinstance(manifest.get(key), dict):
            raise ValueError(f"{folder / MANIFEST} is damaged: it lacks {key!r}")
    return manifest


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    text = json.dumps(plain_json(manifest), indent=1, ensure_ascii=False)
    write_atomically(folder / MANIFEST, lambda path: path.write_text(text + "\n", "utf-8"))


def check_claimable(folder: Path, kind: str, identity: dict[str, Any]) -> dict[str, Any] | None:
    """The manifest of a folder from this same work, or None for a new or empty one. Any other is refused.

    `identity` names everything that the result depends on.
    """
    if folder.exists() and not folder.is_dir():
        raise FolderInUseError(f"{folder} is a file; results are saved in a folder")
    if (folder / MANIFEST).exists():
        try:
            manifest = read_manifest(folder)
        except ValueError as error:
            raise FolderInUseError(f"{error}; choose a new folder") from error
        differing = [name for name, value in plain_json(identity).items() if manifest["identity"].get(name) != value]
        if manifest["kind"] != kind or differing:
            what = (
                f"a {manifest['kind']}" if manifest["kind"] != kind else f"a result with other {list_some(differing)}"
            )
            raise FolderInUseError(f"{folder} holds {what}; choose a new folder")
        return manifest
    names = sorted(entry.name for entry in folder.iterdir()) if folder.exists() else []
    if theirs := [name for name in names if not name.startswith(_PARTIAL) and name not in _LEFT_BY_THE_SYSTEM]:
        raise FolderInUseError(f"{folder} already holds {list_some(theirs, 3)}; choose a new or empty folder")
    return None


def claim(folder: Path, kind: str, identity: dict[str, Any], **first_time: Any) -> dict[str, Any]:
    """The folder's manifest, written now if the folder is new."""
    if (found := check_claimable(folder, kind, identity)) is not None:
        return found
    folder.mkdir(parents=True, exist_ok=True)
    manifest = {
        "format": FORMAT,
        "torchvol": __version__,
        "kind": kind,
        "complete": False,
        "identity": identity,
        **first_time,
    }
    write_manifest(folder, manifest)
    return manifest


def remove_partials(folder: Path) -> None:
    """Clear away what a killed process was in the middle of writing."""
    for partial in folder.glob(f"{_PARTIAL}*"):
        # Windows refuses while a scanner reads it, and it does no harm where it is.
        with contextlib.suppress(PermissionError):
            partial.unlink(missing_ok=True)
