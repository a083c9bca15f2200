"""A file of portfolio weights: a row for each asset, with its name and a column for each portfolio."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa

from torchvol.data.amounts import AssetNames, is_cash_name
from torchvol.errors import DataWarning, warn
from torchvol.reading.holdings import HoldingsTable, PlainTable, Sheet, columns_by_role, find_holdings
from torchvol.reading.numbers import is_missing, parse_numbers
from torchvol.reading.request import Request

_TOTALS = ("total", "sum")
# A unit after a number is part of a name, as in "Top 5% book", and BP in capitals is a company.
_PERCENT = re.compile(r"%\W*$|(?<!\d)(?<!\d )%|(?<![a-z])(per ?cent(age)?|pct)(?![a-z])", re.IGNORECASE)
_BASIS_POINTS = re.compile(r"(?<![a-z\d])(?<!\d )(bps|(?-i:bp)|basis points?)(?![a-z])", re.IGNORECASE)
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
# Absolute weights add up to about 1 as fractions, and to about 100 as percentages.
_LARGEST_LEVERAGE = 10
_NEAR_A_HUNDRED = 5


def read_weights(path: str, assets: Collection[object], request: Request) -> pd.DataFrame:
    """(asset, portfolio), with NaN for blanks. Names are matched to the `assets` as text, and 25% is 0.25."""
    try:
        sheet = Sheet.of(path, request)
        names = AssetNames(assets)
        holdings = find_holdings(sheet, names)
        # Columns of numbers that say nothing of a holding are further portfolios.
        if (
            holdings
            and holdings.rows
            and not (holdings.others and "weight" in holdings.headings and not holdings.describes_holdings)
        ):
            return _of_holdings(holdings, names)
        return _of_portfolios(sheet, names)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _of_holdings(holdings: HoldingsTable, names: AssetNames) -> pd.DataFrame:
    """One portfolio. Cash earns nothing, so it is left out."""
    headings = holdings.headings
    if "weight" in headings:
        heading = headings["weight"]
        weights = fractions_of(holdings)
    elif "value" in headings or {"shares", "price"} <= headings.keys():
        heading = headings.get("value", "portfolio")
        weights = _shares_of_the_total(holdings)
    else:
        raise ValueError("it has no column of weights. For numbers of shares, use `torchvol risk` or --positions")
    rows = {}
    for row, weight in zip(holdings.rows, weights, strict=True):
        is_idle = row.kind == "cash" or (row.asset not in names and weight == 0)
        if is_idle:
            continue
        if np.isnan(weight):
            raise ValueError(f"row {row.line}, {heading}: the weight is missing; write 0 for an asset that is not held")
        rows[row.line] = (row.asset, weight)
    return pd.DataFrame(rows.values(), columns=["asset", heading]).set_index("asset").rename_axis(None)


def fractions_of(holdings: HoldingsTable) -> np.ndarray:
    weights = holdings.numbers("weight")
    if any("%" in text for text in holdings.texts("weight")):
        return weights / 100
    dates = max(1, len(set(holdings.texts("date")) - {""}))
    return _as_fractions(weights, holdings.headings["weight"], "", books=dates)


def _shares_of_the_total(holdings: HoldingsTable) -> np.ndarray:
    headings = holdings.headings
    if "value" in headings:
        money = holdings.numbers("value")
        source = repr(headings["value"])
    else:
        money = holdings.numbers("shares") * holdings.numbers("price")
        source = f"{headings['shares']!r} times {headings['price']!r}"
    net = np.nansum(money)
    gross = np.nansum(np.abs(money))
    # A hedged book is worth next to nothing.
    total, kind = (net, "net") if net > gross / 2 else (gross, "gross")
    warn(
        f"there is no column of weights, so they are {source} over its {kind} total of {total:,.0f}, and risk is in "
        "percent of that. For risk in money, use `torchvol risk` or --positions",
        DataWarning,
    )
    return money / (total or 1.0)


def _of_portfolios(sheet: Sheet, assets: AssetNames) -> pd.DataFrame:
    table = PlainTable.of(sheet, assets)
    body = [
        (line, cells)
        for line, cells in table.body
        if (name := cells[table.names_at]) in assets
        or (any(cells[at] for at in table.amounts_at) and not _is_idle(name))
    ]
    last = max((at for _, cells in body for at in table.amounts_at if cells[at]), default=-1)
    if not (amounts_at := [at for at in table.amounts_at if at <= last]):
        raise ValueError("there are no weights; write a row for each asset, such as AAPL,0.25")
    width = len(amounts_at)
    if table.header is None and width > 1:
        raise ValueError("several columns of weights need a header that names the portfolios")
    if table.header is not None and not any(table.header[at] for at in table.amounts_at if at >= last):
        raise ValueError(f"row {next(line for line, cells in body if cells[last])} has more cells than the header")
    portfolios = [table.header[at] for at in amounts_at] if table.header else ["portfolio"]
    texts = [[cells[at] for _, cells in body] for at in amounts_at]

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
    values = parse_numbers(columns, sheet.request.decimal, place, commas_likely=sheet.commas_likely)
    values = values / np.where(np.char.find(np.array(texts).T, "%") >= 0, 100, 1)
    for column, name in enumerate(portfolios):
        if not any("%" in text for text in texts[column]):
            unit = table.units[amounts_at[column]] if table.units else ""
            values[:, column] = _as_fractions(values[:, column], name, unit)
    names = [cells[table.names_at] for _, cells in body]
    return pd.DataFrame(values, [assets.find(name) if name in assets else name for name in names], portfolios)


def _is_idle(name: str) -> bool:
    """Whether the row of this name is a comment, a total or cash, none of which is a weight."""
    return name.startswith("#") or name.lower() in _TOTALS or is_cash_name(name)


def _as_fractions(weights: np.ndarray, name: str, unit: str, books: int = 1) -> np.ndarray:
    """A column whose heading or unit may say percent or basis points. It holds so many `books`, one after another."""
    labels = [_CAMEL_CASE.sub(" ", label) for label in (name, unit)]
    gross = np.nansum(np.abs(weights)) / books
    if not any(map(_PERCENT.search, labels)):
        if any(map(_BASIS_POINTS.search, labels)):
            return weights / 10_000
        net = np.nansum(weights) / books
        if "weight" in columns_by_role([name]) and abs(net - 100) < _NEAR_A_HUNDRED:
            warn(f"the weights {name!r} add up to {net:.4g}, so they are read as percent", DataWarning)
            return weights / 100
        if gross > _LARGEST_LEVERAGE:
            warn(
                f"the weights {name!r} add up to {gross:,.6g} in size, and multiply returns in percent as they are. If "
                "they are percent, write % in their heading. If they are money, use `torchvol risk` or --positions",
                DataWarning,
            )
        return weights
    # Workbooks store a cell shown as 25% as 0.25, so the heading alone can't tell.
    if gross > _LARGEST_LEVERAGE:
        return weights / 100
    warn(
        f"the weights {name!r} are headed as percent but add up to only {gross:g}, so they are read as fractions; "
        "write % after each if they are percentages",
        DataWarning,
    )
    return weights
