"""`read_positions`: money by asset, from a broker's or a fund's file."""

import math
import numbers
import os
from typing import Literal, get_args

import numpy as np
import pandas as pd

from torchvol.data import Data, as_frame, label
from torchvol.data.amounts import CASH, AssetNames
from torchvol.data.dates import looks_like_date, parse_dates
from torchvol.data.frames import unstacked
from torchvol.data.vocabulary import word
from torchvol.errors import DataWarning, argument, check_choice, list_some, warn
from torchvol.reading.files import fulfil
from torchvol.reading.holdings import (
    Holding,
    HoldingsTable,
    PlainTable,
    Sheet,
    add_table,
    currency_in,
    find_holdings,
    multiple_in,
)
from torchvol.reading.numbers import looks_like_number
from torchvol.reading.request import Request
from torchvol.reading.weights import fractions_of

Units = Literal["money", "shares", "weights"]
_ROLES = {"money": "value", "shares": "shares", "weights": "weight"}
# Values and weights that agree this closely are in one currency.
_WEIGHT_TOLERANCE = 2e-3


def read_positions(
    path: str | os.PathLike[str],
    prices: Data = None,
    *,
    units: Units | None = None,
    value: float | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.Series | pd.DataFrame:
    """The money held in each asset, negative for a short, from a text file or workbook.

    A column of market values is used if there is one, else shares times their price, else weights times `value`.
    Rows of cash are added up under "cash". Whatever is left out or assumed gets a warning.

    Args:
        path: The file.
        prices: A table (date, asset). It prices shares for which the file has no price, and its names are then used,
            so that BRK.B becomes BRK-B.
        units: "money", "shares" or "weights": which column to use, or what a column with no telling heading holds.
        value: The worth of the whole book, for a file of weights.
        dayfirst, decimal, encoding, sheet: As in `read`.

    Returns:
        A Series by asset, or a table (date, asset) if the file has several dates. Its `attrs` has `read_as`, a
        sentence on what was read as what, the `currency` if the file names it, and `notes` on single holdings.

    Example:
        >>> pd.DataFrame({"Symbol": ["KO", "JPM"], "Shares": [100, -20], "Price": [60.5, 130]}).to_csv("broker.csv")
        >>> tv.read_positions("broker.csv").to_dict()
        {'KO': 6050.0, 'JPM': -2600.0}
    """
    check_choice("units", units, (None, *get_args(Units)))
    if value is not None and not (isinstance(value, numbers.Real) and 0 < value < math.inf):
        raise ValueError(f"{argument('value', quoted=False)} must be a positive amount of money, not {value!r}")
    table = None if prices is None else as_frame(prices, "prices")
    request = Request(dayfirst=dayfirst, decimal=decimal, encoding=encoding, sheet=sheet)
    try:
        return _Reading(path, request, table, units, value).positions()
    except ValueError as error:
        raise ValueError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from error


class _Reading:
    def __init__(
        self,
        path: str | os.PathLike[str],
        request: Request,
        prices: pd.DataFrame | None,
        units: str | None,
        value: float | None,
    ) -> None:
        self.path = os.fspath(path)
        self.request = request
        self.prices = prices
        self.names = AssetNames(() if prices is None else prices.columns)
        self.units = units
        self.value = value
        self.notes: list[tuple[str, str]] = []
        self.read_as = ""
        self.currency: str | None = None

    def positions(self) -> pd.Series | pd.DataFrame:
        sheet = Sheet.of(self.path, self.request)
        holdings = find_holdings(sheet, self.names) or self._plain(sheet)
        if not holdings.rows:
            raise ValueError("there are no positions; write a row for each asset, such as AAPL,25000")
        dates = self._dates(holdings)
        money = self._money(holdings, dates)
        sides = np.array([word(text) in ("short", "s", "sell") for text in holdings.texts("side")])
        money = np.where(sides, -np.abs(money), money)
        rows = pd.DataFrame({"date": dates, "asset": self._assets(holdings, money), "money": money}).dropna(
            subset="asset"
        )
        if (repeated := rows[rows.duplicated(["date", "asset"]) & (rows["asset"] != CASH)]["asset"].unique()).size:
            self.read_as += f"; several rows of {list_some(repeated)} were added up"
        if holdings.skipped:
            self.read_as += f"; left out as totals or notes: {list_some(holdings.skipped)}"

        result = rows.groupby("asset", sort=False)["money"].sum().rename("position")
        if rows["date"].nunique() > 1:
            by_date = unstacked(rows.groupby(["date", "asset"], sort=False)["money"].sum(), "asset")
            result = by_date.fillna(0.0).sort_index()
        result.attrs = {"read_as": self.read_as, "currency": self.currency, "notes": self.notes}
        return result

    def _plain(self, sheet: Sheet) -> HoldingsTable:
        """A file whose headings say nothing: a name and an amount in each row, or a table (date, asset)."""
        holdings = HoldingsTable(sheet)
        body = [row for row in sheet.rows if any(map(looks_like_number, row[1][1:])) or row[1][0] in self.names]
        if body and all(looks_like_date(cells[0]) and cells[0] not in self.names for _, cells in body[1:] or body):
            return self._by_date(holdings)
        header, unit_row, body, names_at, amounts = PlainTable.of(sheet, self.names)
        if not body:
            return holdings
        blanks = [""] * len(body[0][1])
        header = [f"{name} {unit}".strip() for name, unit in zip(header or blanks, unit_row or blanks, strict=True)]
        amounts = [at for at in amounts if 2 * sum(looks_like_number(cells[at]) for _, cells in body) > len(body)]
        amounts = amounts or [names_at + 1]
        has_price = any(word(header[at]).endswith("price") for at in amounts if at < len(header))
        amounts = [at for at in amounts if at >= len(header) or not word(header[at]).endswith("price")]
        if len(amounts) != 1 or amounts[0] >= len(header):
            raise ValueError("it is not clear which column has the positions; head it Market Value, Shares or Weight")
        (at,) = amounts
        heading = header[at]
        has_percents = "%" in heading or any("%" in cells[at] for _, cells in body)
        units = self.units or ("weights" if has_percents else "shares" if has_price else "money")
        header[at] = _ROLES[units]
        add_table(holdings, (body[0][0] - 1, header), body, self.names)
        holdings.headings[_ROLES[units]] = heading or f"column {at + 1}"
        if self.units is None and not has_percents and holdings.rows:
            self._check_guess(holdings.headings[_ROLES[units]], units, holdings.numbers(_ROLES[units]))
        return holdings

    def _by_date(self, holdings: HoldingsTable) -> HoldingsTable:
        table = fulfil(self.path, self.request)
        role = _ROLES[self.units or "money"]
        holdings.headings = {role: "each asset's column", "date": "date"}
        holdings.sheet = Sheet([], Request(decimal="."), commas_likely=False)
        for line, (date, row) in enumerate(table.fillna(0.0).iterrows(), 2):
            for name, amount in row.items():
                asset = self.names.find(name)
                cells = {role: repr(float(amount)), "date": label(date)}
                holdings.rows.append(Holding(line, name if asset is None else asset, "security", cells))
        if self.units is None:
            self._check_guess("each asset's column", "money", table.iloc[-1].to_numpy())
        return holdings

    def _check_guess(self, heading: str, units: str, amounts: np.ndarray) -> None:
        gross = np.nansum(np.abs(amounts))
        if units == "money" and (0 < gross <= 10 or 99 <= np.nansum(amounts) <= 101):
            raise ValueError(
                f"the amounts under {heading!r} add up to {np.nansum(amounts):.4g}, as weights do. If they are, set "
                f"{argument('units', 'weights')} and the book's worth as {argument('value')}; if not, set "
                f"{argument('units')} to money or shares"
            )
        warn(f"{self.path}: {heading!r} was read as {units}. If it is not, set {argument('units')}", DataWarning)

    def _dates(self, holdings: HoldingsTable) -> pd.DatetimeIndex:
        texts = holdings.texts("date")
        if len(set(texts) - {""}) < 2:
            return pd.DatetimeIndex([pd.Timestamp.max.normalize()] * len(texts))
        return parse_dates(np.array(texts, object), self.request.dayfirst, lambda row: f"row {holdings.rows[row].line}")

    def _money(self, holdings: HoldingsTable, dates: pd.DatetimeIndex) -> np.ndarray:
        headings = holdings.headings
        usable = [units for units, role in _ROLES.items() if role in headings]
        if self.units is not None and self.units not in usable:
            raise ValueError(f"no column holds {self.units}; its headings are {list_some(list(headings.values()), 9)}")
        if self.units is None and "weights" in usable and self.value is not None:
            usable = ["weights"]
        units = self.units or (usable[0] if usable else "money")
        if self.value is not None and units != "weights":
            raise ValueError(f"value is the worth of a book of weights, and this file is read as {units}")
        money = np.full(len(dates), np.nan)
        if units == "weights":
            money = self._from_weights(holdings)
        elif units == "money" and "value" in headings:
            money = holdings.numbers("value") * multiple_in(headings["value"])
            self.read_as = f"{headings['value']!r} as money"
            if multiple_in(headings["value"]) > 1:
                self.read_as += f", in units of {multiple_in(headings['value']):,.0f}"
        if units != "weights" and "shares" in headings and np.isnan(money).any():
            money = self._from_shares(holdings, dates, money)
        if "notional" in headings:
            # A future is worth nothing when it is bought, and gains as its notional amount would.
            is_exposed = np.array([row.kind == "derivative" or not usable for row in holdings.rows])
            notional = holdings.numbers("notional")
            money = np.where(is_exposed & ~np.isnan(notional), notional, money)
            self.read_as = self.read_as or f"{headings['notional']!r} as money"
        if units != "weights":
            self._check_currency(holdings, money, units)
        for row, amount in zip(holdings.rows, money, strict=True):
            if np.isnan(amount) and row.kind == "security":
                raise ValueError(f"row {row.line}: {label(row.asset)} has no amount; write 0 if it is not held")
        return np.nan_to_num(money)

    def _from_weights(self, holdings: HoldingsTable) -> np.ndarray:
        heading = holdings.headings["weight"]
        if self.value is None:
            raise ValueError(
                f"it has weights ({heading!r}) and no money or shares; give the book's worth as {argument('value')}"
            )
        self.read_as = f"{heading!r} as weights in a book worth {self.value:,.2f}"
        return fractions_of(holdings) * self.value

    def _from_shares(self, holdings: HoldingsTable, dates: pd.DatetimeIndex, money: np.ndarray) -> np.ndarray:
        """Fills in the amounts that are NaN."""
        shares = holdings.numbers("shares")
        is_cash = np.array([row.kind == "cash" for row in holdings.rows])
        price = holdings.numbers("price") if "price" in holdings.headings else np.full(len(shares), np.nan)
        sources = [repr(holdings.headings["price"])] if (np.isnan(money) & ~np.isnan(price)).any() else []
        price = np.where(is_cash, 1.0, np.where(shares == 0, 0.0, price))
        unpriced = np.flatnonzero(np.isnan(money) & np.isnan(price) & ~np.isnan(shares))
        known = None if self.prices is None or not len(unpriced) else self.prices.where(self.prices > 0).ffill()
        for at in unpriced:
            row = holdings.rows[at]
            if known is not None and row.asset in known.columns:
                is_dated = dates[at].year < pd.Timestamp.max.year
                last = known.index.searchsorted(dates[at], "right") - 1 if is_dated else len(known) - 1
                price[at] = known[row.asset].iloc[last] if last >= 0 else np.nan
            if np.isnan(price[at]) and row.kind == "security":
                where = "give `prices`" if self.prices is None else "the prices have none either"
                raise ValueError(f"row {row.line}: {label(row.asset)} has shares and no price; {where}")
        if len(unpriced):
            sources.append("the last price")
        if sources:
            by_shares = f"{holdings.headings['shares']!r} as shares, times {' or '.join(sources)}"
            self.read_as = f"{self.read_as}, and where that is blank {by_shares}" if self.read_as else by_shares
        return np.where(np.isnan(money), shares * price, money)

    def _check_currency(self, holdings: HoldingsTable, money: np.ndarray, units: str) -> None:
        role = "value" if units == "money" else "price"
        heading = holdings.headings.get(role, "")
        in_cells = holdings.currencies_beside(role)
        listed = sorted(
            {text for text, amount in zip(holdings.texts("currency"), money, strict=True) if amount and text.isalpha()}
        )
        stated = currency_in(heading)
        is_in_one = stated is not None or (units == "money" and _agrees_with_weights(holdings, money))
        several = in_cells if len(in_cells) > 1 else listed
        if len(in_cells) > 1 or (len(listed) > 1 and not is_in_one):
            raise ValueError(
                f"the positions are in several currencies ({list_some(several)}). Add a column that values them in "
                "one, headed such as 'Value in USD'"
            )
        if len(listed) > 1:
            warn(
                f"{self.path}: the holdings trade in {list_some(listed)}. The risk of exchange rates is counted only "
                "if the prices are in the currency that the file values them in",
                DataWarning,
            )
        self.currency = stated or (listed[0] if len(listed) == 1 else next(iter(in_cells), None))

    def _assets(self, holdings: HoldingsTable, money: np.ndarray) -> list[object]:
        """Each row's name in the result, or None if it is left out."""
        assets: list[object] = []
        cash = []
        for row, amount in zip(holdings.rows, money, strict=True):
            name = label(row.asset)
            if row.kind == "cash":
                cash.append(name)
                assets.append(CASH)
            elif row.kind == "derivative" and (row.asset not in self.names or "notional" not in holdings.headings):
                assets.append(None)
                size = f" Its amount is {amount:,.0f}." if amount else ""
                note = f"A derivative that was left out: it needs a column of prices and a notional value.{size}"
                self.notes.append((name, note))
                warn(f"{self.path}: {name}: {note[0].lower()}{note[1:-1]}", DataWarning)
            else:
                assets.append(row.asset)
                if row.cells.get("asset", name) not in ("", name) and row.asset in self.names:
                    self.read_as += f"; {row.cells['asset']} as {name}"
        if cash:
            self.read_as += f"; {list_some(list(dict.fromkeys(cash)))} as cash"
        return assets


def _agrees_with_weights(holdings: HoldingsTable, money: np.ndarray) -> bool:
    if "weight" not in holdings.headings:
        return False
    weights = holdings.numbers("weight")
    both = ~np.isnan(weights + money) & np.array([row.kind != "derivative" for row in holdings.rows])
    shares = [values[both] / max(np.abs(values[both]).sum(), 1e-300) for values in (weights, money)]
    return bool(np.abs(shares[0] - shares[1]).max(initial=0) < _WEIGHT_TOLERANCE)
