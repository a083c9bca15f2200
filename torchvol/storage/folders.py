"""Folders that torchvol owns: claiming one, writing into it atomically, and its manifest."""

import contextlib
import hashlib
import json
import os
import stat
import sys
import uuid
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import filelock

from torchvol.errors import list_some
from torchvol.locks import FileLockedError, retry_while_locked
from torchvol.version import __version__

FORMAT = 1
MANIFEST = "manifest.json"
_PARTIAL = ".torchvol-partial-"
# It is never removed here, since two runs could then each lock a file of this name.
_LOCK = ".torchvol-lock"
# In seconds: enough for another run to save a result, and not for it to work one out.
_WAIT_FOR_A_LOCK = 2.0
_locks_held: ContextVar[tuple[Path, ...]] = ContextVar("locks_held", default=())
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
    """`write` fills a temporary file, which takes the path's place only when it is whole and on disk.

    A file that is replaced keeps its permissions, and a symbolic link is written through.
    """
    target = Path(os.path.realpath(path))
    partial = target.with_name(f"{_PARTIAL}{uuid.uuid4().hex}")
    try:
        # A pipe or a device, such as /dev/stdout, must not be replaced.
        if path.is_fifo() or path.is_char_device():
            write(path)
            return
        earlier = target.stat() if target.is_file() else None
        if earlier is not None:
            partial.touch(0o600)
        write(partial)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if earlier is not None:
            _copy_permissions(earlier, partial)
        retry_while_locked(lambda: partial.replace(target), path, "write")
    except FileLockedError:
        raise
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, f"could not write {path}: {cause}. What was written before is intact") from error
    finally:
        _remove_if_possible(partial)


def _copy_permissions(earlier: os.stat_result, path: Path) -> None:
    """As far as the user and the file system allow. Windows keeps permissions in another way."""
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.chown(path, -1, earlier.st_gid)
        with contextlib.suppress(OSError):
            path.chmod(stat.S_IMODE(earlier.st_mode))


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder, which is made if need be. The system lets go when a process dies."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder.resolve() / _LOCK
    if path in _locks_held.get():
        yield
        return
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(path, timeout=_WAIT_FOR_A_LOCK))
        except filelock.Timeout:
            raise FolderInUseError(f"another run is writing to {folder}; wait for it, or choose a new folder") from None
        except (NotImplementedError, OSError):
            # Some network file systems have no locks. If the folder can't be written, the writing will say so.
            pass
        stack.callback(_locks_held.reset, _locks_held.set((*_locks_held.get(), path)))
        yield


def _remove_if_possible(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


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
    if theirs := [name for name in names if not name.startswith((_PARTIAL, _LOCK)) and name not in _LEFT_BY_THE_SYSTEM]:
        raise FolderInUseError(f"{folder} already holds {list_some(theirs, 3)}; choose a new or empty folder")
    return None


def claim(folder: Path, kind: str, identity: dict[str, Any], **first_time: Any) -> dict[str, Any]:
    """The folder's manifest, written now if the folder is new."""
    if (found := check_claimable(folder, kind, identity)) is not None:
        return found
    manifest = {
        "format": FORMAT,
        "torchvol": __version__,
        "kind": kind,
        "complete": False,
        "identity": identity,
        **first_time,
    }
    with exclusive(folder):
        # Another run may have come first.
        if (found := check_claimable(folder, kind, identity)) is not None:
            return found
        write_manifest(folder, manifest)
    return manifest


def remove_partials(folder: Path) -> None:
    """Clear away what a killed process was in the middle of writing."""
    for partial in folder.glob(f"{_PARTIAL}*"):
        # Windows refuses while a scanner reads it, and it does no harm where it is.
        _remove_if_possible(partial)
