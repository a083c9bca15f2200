"""`read`: users' files as one clean panel."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torchvol.data import vocabulary
from torchvol.data.labels import label
from torchvol.data.maturities import maturities_in_years
from torchvol.data.returns import check_positive_prices
from torchvol.errors import DataWarning, check_choice, list_some, warn
from torchvol.io import columns, limits, text_files
from torchvol.io.layout import Table, find_table
from torchvol.io.numbers import parse_numbers

KINDS = ("prices", "returns", "rates", "yields")
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".parquet", ".pq")

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class _Options:
    kind: str | None
    column: Sequence[str]
    date_column: str | None
    dayfirst: bool | None
    decimal: str | None
    delimiter: str | None
    encoding: str | None
    sheet: str | None


def read(
    path: PathLike | Sequence[PathLike],
    kind: str | None = None,
    *,
    column: str | Sequence[str] = (),
    date_column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    maturities: Sequence[float] | None = None,
) -> pd.DataFrame:
    """A float DataFrame (time, series) in ascending time order, from CSV, TSV, Excel or Parquet.

    The layout and the spelling of dates and numbers are detected. Where a file is ambiguous, the
    error names the option that settles it.

    Args:
        path: A file, a folder of files, or a list of either.
        kind: "prices" (a quote file gives its adjusted close, else its close), "returns", "rates" or
            "yields" (columns become maturities in years). Without it, every numeric column.
        column: The column or columns to read.
        date_column: The column with the dates.
        dayfirst: Whether 01/02/2024 is in February.
        decimal: The decimal mark, "." or ",".
        delimiter, encoding: Of a text file.
        sheet: Of a workbook.
        maturities: In years, for yield columns whose labels don't say.
    """
    check_choice("kind", kind, (None, *KINDS))
    check_choice("dayfirst", dayfirst, (None, True, False))
    check_choice("decimal", decimal, (None, ".", ","))
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}")
    wanted = [column] if isinstance(column, str) else list(column)
    options = _Options(kind, wanted, date_column, dayfirst, decimal, delimiter, encoding, sheet)
    frames = {}
    for file in _files(path):
        try:
            frames[file] = _read_file(file, options)
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from error
    frame = _joined(frames) if len(frames) > 1 else next(iter(frames.values()))
    if kind == "yields":
        frame.columns = pd.Index(maturities_in_years(frame.columns, maturities), name="maturity")
        frame = frame.sort_index(axis=1)
    return frame


def _files(path: PathLike | Sequence[PathLike]) -> list[Path]:
    files = []
    for given in map(Path, [path] if isinstance(path, str | os.PathLike) else path):
        if not given.exists():
            raise FileNotFoundError(f"there is no file or folder {given}")
        if not given.is_dir():
            files.append(given)
            continue
        visible = sorted(entry for entry in given.iterdir() if not entry.name.startswith((".", "~$", "_")))
        tables = [entry for entry in visible if entry.is_file() and entry.suffix.lower() in _SUFFIXES]
        if (
            skipped := [entry.name for entry in visible if entry not in set(tables)]
            if len(tables) < len(visible)
            else []
        ):
            warn(
                f"{given}: left out {list_some(skipped)}, since only {', '.join(_SUFFIXES)} files are read",
                DataWarning,
            )
        files += tables
    if not files:
        raise ValueError(f"there are no files to read in {path}")
    limits.check_limit("files", len(files), limits.MOST_FILES)
    return files


def _open_table(file: Path, options: _Options) -> tuple[Table, str]:
    """The table, and its delimiter if it is text."""
    limits.check_limit("bytes", file.stat().st_size, limits.MOST_BYTES)
    with file.open("rb") as stream:
        raw = stream.read(limits.MOST_BYTES + 1 if not file.is_file() else -1)
    limits.check_limit("bytes", len(raw), limits.MOST_BYTES)
    # These two readers load libraries that a CSV file should not wait for.
    if raw.startswith(b"PAR1"):
        from torchvol.io.parquet_files import parquet_table

        return parquet_table(file, options.date_column), ""
    if raw.startswith(b"PK\3\4"):
        from torchvol.io.workbooks import workbook_rows

        return find_table(workbook_rows(raw, options.sheet), options.date_column), ""
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old .xls or a protected workbook; save it as .xlsx or CSV")
    encoding = options.encoding or text_files.detect_encoding(raw)
    delimiter = options.delimiter or text_files.detect_delimiter(raw, encoding)
    table = find_table(text_files.text_rows(raw, encoding, delimiter), options.date_column)
    unsure = [name for name in table.names if not name.isascii()]
    if unsure and options.encoding is None and encoding == text_files.GUESSED_CODE_PAGE:
        warn(
            f"{file} is not UTF-8 and was read as {encoding}; if {unsure[0]!r} looks wrong, set `encoding`",
            DataWarning,
        )
    return table, delimiter


def _read_file(file: Path, options: _Options) -> pd.DataFrame:
    table, delimiter = _open_table(file, options)
    index, used = columns.time_index(table, options.dayfirst, chosen=options.date_column is not None)
    others = [at for at in range(len(table.columns)) if at not in used]
    if table.date_column and not table.names[0] and len(others) > 1:
        others.remove(0)  # Row numbers, as pandas and R write them.
    key = columns.key_column(table, index, others)
    chosen = columns.value_columns(table, [at for at in others if at != key], options.kind, options.column)
    positions = list(chosen)
    cells = [table.columns[at] for at in positions]
    values = parse_numbers(
        cells,
        options.decimal,
        lambda row, at: table.place(row, positions[at]),
        commas_likely=delimiter == ";",
    )
    frame = pd.DataFrame(values, index, list(chosen.values()), copy=False)
    if frame.columns.has_duplicates:
        raise ValueError(f"more than one column is named {frame.columns[frame.columns.duplicated()][0]!r}")
    if key is not None and (frame.shape[1] == 1 or len(table.columns[key].unique()) > 1):
        if table.columns[key].null_count:
            raise ValueError(
                f"{table.place(int(np.argmax(columns.texts(table.columns[key]) == '')), key)} names no series"
            )
        frame = _widened(frame, columns.texts(table.columns[key]))
    frame = _in_time_order(frame)
    if options.kind == "prices":
        check_positive_prices(frame)
    return frame


def _widened(long: pd.DataFrame, keys: np.ndarray) -> pd.DataFrame:
    if long.shape[1] > 1:
        raise ValueError(
            f"this long table has the value columns {list_some(long.columns, 8)}; choose one with `column`"
        )
    (rows, dates), (series, names) = pd.factorize(long.index), pd.factorize(keys)
    limits.check_limit("cells", len(dates) * len(names), limits.MOST_CELLS)
    values, wide = long.to_numpy()[:, 0], np.full((len(dates), len(names)), np.nan)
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


def _in_time_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Sorted, with rows of one date merged where they don't contradict each other."""
    if not frame.index.has_duplicates:
        return frame if frame.index.is_monotonic_increasing else frame.sort_index()
    repeated = frame[frame.index.duplicated(keep=False)].groupby(level=0)
    low, high = repeated.min(), repeated.max()
    if len(clashes := np.argwhere((low < high).to_numpy())):
        row, at = clashes[0]
        raise _conflict(low.index[row], low.columns[at], low.iloc[row, at], high.iloc[row, at])
    return pd.concat([frame[~frame.index.duplicated(keep=False)], low]).sort_index()


def _joined(frames: dict[Path, pd.DataFrame]) -> pd.DataFrame:
    """One panel. A file's only column takes the file's name, unless it has a telling name of its own."""
    kinds = {
        str(frame.index.dtype).partition(",")[0] + str(getattr(frame.index, "tz", None) is None)
        for frame in frames.values()
    }
    if len(kinds) > 1:
        raise ValueError(f"the files {list_some(frames)} can't be joined: only some have dates, or time zones")
    pieces: dict[str, list[pd.Series]] = {}
    for file, frame in frames.items():
        for name, values in frame.items():
            generic = frame.shape[1] == 1 and vocabulary.word(name) in vocabulary.GENERIC
            pieces.setdefault(file.stem if generic else name, []).append(values)
    try:
        whole = [_in_time_order(pd.concat(parts).to_frame(name)) for name, parts in pieces.items()]
    except ValueError as error:
        raise ValueError(f"the files {list_some([file.name for file in frames])} disagree: {error}") from error
    return pd.concat(whole, axis=1, sort=True)
