"""Rows and files put together as one panel in time order."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchvol.data import label
from torchvol.errors import argument, list_some
from torchvol.reading import limits


class Piece(NamedTuple):
    """What one table gave. `name` stands in for that of its only column, if that is just a field's, such as Close."""

    frame: pd.DataFrame
    name: str | None
    source: str


def widened(long: pd.DataFrame, keys: np.ndarray) -> pd.DataFrame:
    if long.shape[1] > 1:
        raise ValueError(
            f"this long table has the value columns {list_some(long.columns, 8)}; choose one with {argument('column')}"
        )
    rows, dates = pd.factorize(long.index)
    series, names = pd.factorize(keys)
    limits.check_limit("cells", len(dates) * len(names), limits.MOST_CELLS)
    values = long.to_numpy()[:, 0]
    wide = np.full((len(dates), len(names)), np.nan)
    given = ~np.isnan(values)
    wide[rows[given], series[given]] = values[given]
    if (clash := given & (wide[rows, series] != values)).any():
        at = int(clash.argmax())
        raise _conflict(long.index[at], keys[at], values[at], wide[rows[at], series[at]])
    return pd.DataFrame(wide, dates.rename(long.index.name), list(names), copy=False)


def _conflict(date: object, series: object, one: float, other: float) -> ValueError:
    return ValueError(
        f"{label(date)} appears more than once, and {series!r} has both {one:.10g} and {other:.10g} there"
    )


def in_time_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Sorted, with rows of one date merged where they don't contradict each other."""
    if not frame.index.has_duplicates:
        return frame if frame.index.is_monotonic_increasing else frame.sort_index()
    repeated = frame[frame.index.duplicated(keep=False)].groupby(level=0)
    low = repeated.min()
    high = repeated.max()
    if len(clashes := np.argwhere((low < high).to_numpy())):
        row, at = clashes[0]
        raise _conflict(low.index[row], low.columns[at], low.iloc[row, at], high.iloc[row, at])
    return pd.concat([frame[~frame.index.duplicated(keep=False)], low]).sort_index()


class Joiner:
    """Takes pieces one at a time, and refuses as soon as their panel would pass the limit on cells."""

    def __init__(self) -> None:
        self._pieces: list[Piece] = []
        self._names: dict[str, int] = {}
        self._index = pd.Index([])
        self._held = 0

    def add(self, piece: Piece) -> None:
        index = piece.frame.index
        if self._pieces and _clock(index) != _clock(self._index):
            sources = f"{self._pieces[0].source} and {piece.source}"
            raise ValueError(f"the files {sources} can't be joined: only some have dates, or time zones")
        self._index = self._index.union(index) if self._pieces else index
        for name in _series_of(piece):
            self._names.setdefault(name, len(self._names))
        self._pieces.append(piece)
        self._held += piece.frame.size
        cells = max(len(self._index) * len(self._names), self._held)
        limits.check_limit(f"cells in the first {len(self._pieces):,} files joined", cells, limits.MOST_CELLS)

    def whole(self) -> pd.DataFrame:
        """Columns of one name are one series."""
        if len(self._pieces) == 1:
            return self._pieces[0].frame
        values = np.full((len(self._names), len(self._index)), np.nan)
        for piece in self._pieces:
            rows = self._index.get_indexer(piece.frame.index)
            for name, new in zip(_series_of(piece), piece.frame.to_numpy().T, strict=True):
                old = values[self._names[name], rows]
                if (clash := (old < new) | (old > new)).any():
                    at = int(clash.argmax())
                    conflict = _conflict(piece.frame.index[at], name, old[at], new[at])
                    raise ValueError(f"{piece.source} and the files before it disagree: {conflict}")
                values[self._names[name], rows] = np.fmax(old, new)
        return pd.DataFrame(values.T, self._index, list(self._names), copy=False)


def _series_of(piece: Piece) -> list[str]:
    return list(piece.frame.columns) if piece.name is None else [piece.name]


def _clock(index: pd.Index) -> tuple[str, bool]:
    return index.dtype.kind, getattr(index, "tz", None) is None
