"""`read`: users' files as one clean panel."""

import dataclasses
import numbers
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from torchvol.choices import DataKind
from torchvol.data import check_positive_prices
from torchvol.data.maturities import maturities_in_years
from torchvol.reading import codes, columns, containers, joining
from torchvol.reading.containers import PathLike
from torchvol.reading.formats import tables_in
from torchvol.reading.layout import Table, is_numeric, texts
from torchvol.reading.numbers import decimal_mark_shown, parse_numbers
from torchvol.reading.request import Request
from torchvol.reading.times import time_index


def read(
    path: PathLike | Sequence[PathLike],
    kind: DataKind | None = None,
    *,
    column: str | int | Sequence[str | int] = (),
    date_column: str | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    table: str | int | None = None,
    maturities: Sequence[float] | None = None,
) -> pd.DataFrame:
    """A float DataFrame (time, series) in ascending time order, from text, Excel, Parquet, Feather, Stata or JSON.

    The layout and the spelling of dates and numbers are detected. Where a file is ambiguous, the
    error names the option that settles it.

    Args:
        path: A file, a folder of files, a pattern such as "prices/*.csv", or a list of those. A file may be
            compressed, or a zip archive.
        kind: "prices" (a quote file gives its adjusted close, else its close), "returns", "rates" or
            "yields" (columns become maturities in years). Without it, every numeric column.
        column: The column or columns to read, by name or by position among the columns of numbers, from 0.
        date_column: The column with the dates.
        dayfirst: Whether 01/02/2024 is in February.
        decimal: The decimal mark, "." or ",".
        delimiter, encoding: Of a text file.
        sheet: Of a workbook.
        table: Of several under one another: its number from 1, or words of its title.
        maturities: In years, for yield columns whose labels don't say.

    Example:
        >>> tv.datasets.load("stocks").loc["2022":, ["KO", "JPM"]].to_csv("prices.csv")
        >>> tv.read("prices.csv", "prices").shape
        (249, 2)
    """
    given = [column] if isinstance(column, str | numbers.Integral) else list(column)  # type: ignore[arg-type]
    wanted = [name if isinstance(name, str) else int(name) for name in given]
    return fulfil(
        path, Request(kind, wanted, date_column, dayfirst, decimal, delimiter, encoding, sheet, table, maturities)
    )


def fulfil(path: PathLike | Sequence[PathLike], request: Request) -> pd.DataFrame:
    """As `read`, and the request keeps the notes of what was understood."""
    joiner = joining.Joiner()
    for file in containers.files_in(path):
        for piece in _pieces(file, request):
            joiner.add(piece)
    frame = joiner.whole()
    if request.kind == "yields":
        frame.columns = pd.Index(maturities_in_years(frame.columns, request.maturities), name="maturity")
        frame = frame.sort_index(axis=1)
    return frame


def _pieces(file: Path, request: Request) -> Iterator[joining.Piece]:
    source = str(file)
    try:
        for member, raw in containers.contents(file):
            source = f"{file} ({member})" if member else str(file)
            own = dataclasses.replace(request, file=source)
            tables = tables_in(raw, own)
            del raw  # A large file's text need not stay beside its numbers.
            for number, table in enumerate(tables):
                frame, is_field = _frame_of(table, own)
                name = containers.stem(member or file)
                if len(tables) > 1:
                    name = table.title or f"{name} {number}"
                    frame = frame.add_prefix(f"{name} ") if table.title and frame.shape[1] > 1 else frame
                yield joining.Piece(frame, name if is_field else None, source)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error
    except MemoryError as error:
        raise MemoryError(f"{source}: there is not enough memory to read it") from error


def _frame_of(table: Table, request: Request) -> tuple[pd.DataFrame, bool]:
    """The table's series, and whether it has just one, which is named for a field."""
    index, used = time_index(table, request)
    others = [at for at in range(len(table.columns)) if at not in used]
    if table.date_column and not table.names[0] and len(others) > 1 and 0 in others and is_numeric(table.columns[0]):
        others.remove(0)  # Row numbers, as pandas and R write them.
    key = columns.key_column(table, index, others)
    chosen, is_field = columns.value_columns(table, others, index, key, request)
    positions = list(chosen)
    cells = [codes.without_letter_codes(table.columns[at], table.names[at]) for at in positions]
    unread = [table.columns[at] for at in others if at not in chosen and at != key]
    decimal = request.decimal or decimal_mark_shown(cells, unread)
    values = parse_numbers(
        cells, decimal, lambda row, at: table.place(row, positions[at]), commas_likely=table.commas_likely
    )
    codes.decode(values, [table.names[at] for at in positions], request)
    if request.kind == "prices":
        codes.blank_halts(values, unread, request)
    frame = pd.DataFrame(values, index, list(chosen.values()), copy=False)
    if frame.columns.has_duplicates:
        raise ValueError(f"more than one column is named {frame.columns[frame.columns.duplicated()][0]!r}")
    if (
        key is not None
        and columns.names_series(table, key)
        and (frame.shape[1] == 1 or len(table.columns[key].unique()) > 1)
    ):
        keys = texts(table.columns[key])
        if table.columns[key].null_count:
            raise ValueError(f"{table.place(int(np.argmax(keys == '')), key)} names no series")
        frame = joining.widened(frame, keys)
        is_field = False
    frame = joining.in_time_order(frame)
    if request.kind == "prices":
        check_positive_prices(frame)
    return frame, is_field
