"""A file of portfolio weights: a row for each asset, with its name and a column for each portfolio."""

import collections
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from torchvol.errors import DataWarning, warn
from torchvol.reading import containers
from torchvol.reading.formats import rows_in
from torchvol.reading.numbers import is_missing, looks_like_number, parse_numbers
from torchvol.reading.request import Request
from torchvol.reading.text_files import Row

_TOTALS = ("total", "sum")
_UNIT = re.compile(r"|-|%|per ?cent|pct|bps?|[(\[].*[)\]]", re.IGNORECASE)
# A unit after a number is part of a name, as in "Top 5% book", and BP in capitals is a company.
_PERCENT = re.compile(r"%\W*$|(?<!\d)(?<!\d )%|(?<![a-z])(per ?cent(age)?|pct)(?![a-z])", re.IGNORECASE)
_BASIS_POINTS = re.compile(r"(?<![a-z\d])(?<!\d )(bps|(?-i:bp)|basis points?)(?![a-z])", re.IGNORECASE)
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
# Absolute weights add up to about 1 as fractions, and to about 100 as percentages.
_LARGEST_LEVERAGE = 10


def read_weights(path: str, assets: Collection[object], request: Request) -> pd.DataFrame:
    """(asset, portfolio), with NaN for blanks. Names are matched to the `assets` as text, and 25% is 0.25."""
    try:
        (file,) = containers.files_in(path)
        rows, delimiter, _ = rows_in(next(containers.contents(Path(file)))[1], request)
        return _weights(list(rows), {_tidy(str(name)): name for name in assets}, request, delimiter == ";")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip()


def _weights(rows: list[Row], assets: dict[str, object], request: Request, commas_likely: bool) -> pd.DataFrame:
    rows = [(line, list(map(_tidy, cells))) for line, cells in rows if any(map(str.strip, cells))]
    rows = _names_first(rows, assets)
    # Titles and notes have one cell. A header has no number, unless it leaves the corner blank.
    rows = [row for row in rows if row[1][0] in assets or (any(row[1][1:]) and not row[1][0].startswith("#"))]
    first = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells, assets)), len(rows))
    body = [row for row in rows[first:] if row[1][0] in assets or row[1][0].lower() not in _TOTALS]
    width = max((at for _, cells in body for at, cell in enumerate(cells) if cell), default=0)
    if not width:
        raise ValueError("there are no weights; write a row for each asset, such as AAPL,0.25")
    has_units = first > 1 and all(map(_UNIT.fullmatch, rows[first - 1][1][1:]))
    header = rows[first - 1 - has_units][1][1:] if first else []
    if first and len(header := header[: max(at + 1 for at, name in enumerate(header) if name)]) < width:
        raise ValueError(
            f"row {next(line for line, cells in body if any(cells[len(header) + 1 :]))} has more cells than the header"
        )
    if not first and width > 1:
        raise ValueError("several columns of weights need a header that names the portfolios")
    texts = [[cells[at] for _, cells in body] for at in range(1, width + 1)]

    def place(row: int, column: int) -> str:
        return f"row {body[row][0]}, weight {column + 1}"

    for row, column in np.ndindex(len(body), width):
        # In a table of several portfolios, a blank is an asset that one does not hold.
        if is_missing(text := texts[column][row]) and (text not in ("", "-") or width == 1):
            raise ValueError(f"{place(row, column)}: the weight is missing; write 0 for an asset that is not held")
    columns = [
        pa.array([None if is_missing(text) else text.removesuffix("%") for text in column], pa.string())
        for column in texts
    ]
    values = parse_numbers(columns, request.decimal, place, commas_likely=commas_likely)
    values = values / np.where(np.char.find(np.array(texts).T, "%") >= 0, 100, 1)
    for column, name in enumerate(header[:width]):
        if not any("%" in text for text in texts[column]):
            unit = rows[first - 1][1][column + 1] if has_units else ""
            values[:, column] = _as_fractions(values[:, column], name, unit)
    return pd.DataFrame(values, [assets.get(cells[0], cells[0]) for _, cells in body], header[:width] or ["portfolio"])


def _as_fractions(weights: np.ndarray, name: str, unit: str) -> np.ndarray:
    """A column whose heading or unit may say percent or basis points."""
    labels = [_CAMEL_CASE.sub(" ", label) for label in (name, unit)]
    if not any(map(_PERCENT.search, labels)):
        return weights / 10_000 if any(map(_BASIS_POINTS.search, labels)) else weights
    # Workbooks store a cell shown as 25% as 0.25, so the heading alone can't tell.
    if (gross := np.nansum(np.abs(weights))) > _LARGEST_LEVERAGE:
        return weights / 100
    warn(
        f"the weights {name!r} are headed as percent but add up to only {gross:g}, so they are read as fractions; "
        "write % after each if they are percentages",
        DataWarning,
    )
    return weights


def _names_first(rows: list[Row], assets: Collection[str]) -> list[Row]:
    """With the assets' column in front, and without columns that hold no number, such as sectors or notes."""
    known = collections.Counter(at for _, cells in rows for at, cell in enumerate(cells) if cell in assets)
    names = max(known, key=known.__getitem__, default=0)
    numeric = {at for _, cells in rows for at, cell in enumerate(cells) if looks_like_number(cell)} - {names}
    return [(line, [cells[at] if at < len(cells) else "" for at in (names, *sorted(numeric))]) for line, cells in rows]


def _is_data(cells: list[str], assets: Collection[str]) -> bool:
    return cells[0] in assets or (bool(cells[0]) and any(map(looks_like_number, cells[1:])))
