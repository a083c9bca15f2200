"""Finished chunks on disk, so that an interrupted backtest can go on."""

import hashlib
import shutil
import zipfile
from pathlib import Path

import numpy as np

from torchvol.backtesting.schedule import Chunk
from torchvol.jobs.job import Results
from torchvol.storage import folders


class Checkpoints:
    """The results of each finished chunk, in a file of their own. With no folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = None if folder is None else folder / "chunks"

    def _path(self, name: str, chunk: Chunk) -> Path | None:
        if self._folder is None:
            return None
        # Named by content, so a file is never taken for a chunk that was cut differently.
        arrays = (chunk.column, chunk.start, chunk.stop, chunk.origins, chunk.anchor)
        digest = hashlib.sha256(repr(name).encode() + b"".join(array.astype("<i8").tobytes() for array in arrays))
        return self._folder / f"{digest.hexdigest()[:32]}.npz"

    def read(self, name: str, chunk: Chunk) -> Results | None:
        """The chunk's results, or None if they are missing or damaged."""
        if (path := self._path(name, chunk)) is None:
            return None
        try:
            with np.load(path, allow_pickle=False) as stored:
                fits, forecasts = ({k[2:]: stored[k] for k in stored.files if k[0] == part} for part in "01")
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        # A chunk without remarks is from a release whose search differed, and must not be mixed in.
        return Results(fits, forecasts) if "remarks" in fits else None

    def write(self, name: str, chunk: Chunk, results: Results) -> None:
        if (path := self._path(name, chunk)) is None:
            return

        def write(partial: Path) -> None:
            partial.parent.mkdir(exist_ok=True)
            with partial.open("wb") as file:
                np.savez(
                    file,
                    allow_pickle=False,
                    **{f"{n}_{k}": v for n, part in enumerate(results) for k, v in part.items()},
                )

        folders.write_atomically(path, write)

    def discard(self) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)
