"""The table of holdings in a broker's or a fund's file: what its headings mean, and which rows are holdings."""

import collections
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from torchvol.data.amounts import CURRENCIES, AssetNames, is_cash_name
from torchvol.data.vocabulary import word
from torchvol.errors import DataWarning, warn
from torchvol.reading import containers
from torchvol.reading.formats import rows_in
from torchvol.reading.numbers import is_missing, looks_like_number, parse_numbers
from torchvol.reading.request import Request
from torchvol.reading.text_files import Row

_CURRENCY = "|".join(sorted(code.lower() for code in CURRENCIES))
_MONEY_UNIT = rf"(in)?({_CURRENCY}|base(currency|ccy)?)?(in)?(0{{3}}s?|thousands?|millions?|mm|mn)?"
# For each role, patterns for a heading without its spaces and punctuation. The first is the most trusted.
_PATTERNS = {
    "asset": (
        r"(holding|security|stock|issuer)?(ticker|symbol)(symbol|isin|code)?",
        r"isin|ric|asset|instrument|security|stock|code|(security)?(identifier|id)|cusip|sedol",
    ),
    "name": (r"(security|holding|company|issuer|instrument)?(name|description)|company|product|produkt|holdings?",),
    "weight": (
        r"(portfolio|fund|index)?weight(s|ing)?(in)?(pct|percent|bps?)?(of)?(nav|fund|portfolio)?|gewicht(ung)?",
        r"(pct|percent(age)?)?of(acct|account|funds?|nav|netassets|portfolio|total)(ofaccount)?|allocation",
    ),
    "value": (
        rf"(value|waarde|wert|marketvalue|mktval(ue)?|amount)(in)?({_CURRENCY}|base(currency|ccy)?)",
        rf"((market|mkt|current|position|fair)val(ue)?(marketvalue)?|marktwert|kurswert|mv){_MONEY_UNIT}",
        rf"(value|amount|exposure|money|waarde|wert|localvalue){_MONEY_UNIT}",
    ),
    "notional": (r"notional(value|amount|exposure)?",),
    "shares": (
        r"(no|numberof)?shares(held|parvalue|owned)?|(qty|quantity)(quantity|held)?|units|contracts|aantal|anzahl|stuck",
    ),
    "price": (
        rf"(last|close|closing|current|market|mark|share|unit)?price({_CURRENCY})?|last|close|closing|slotkoers",
    ),
    "currency": (r"currency|ccy|wahrung|valuta", r"(local|market|trading|price)(currency|ccy)"),
    "class": (r"asset(class|type|category)|(security|instrument)type", r"sector"),
    "side": (r"side|longshort|direction",),
    "date": (r"(asof|report|holdings?|position)?date|asof|datum",),
    # Numbers that describe a holding and are no part of its size.
    "fact": (r".*(ratio|cost|costbasis|gainloss.*|change|chng.*|coupon.*)|pe|beta|(dividend)?yield|marketcap|fxrate",),
}
SIZES = ("weight", "value", "shares")
_MULTIPLES = ((r"000s?|thousands?", 1e3), (r"millions?|mm|mn", 1e6))

_TOTAL = re.compile(r"((account|grand|portfolio|sub|net|fund)[ -]?)?(totals?|summe?|gesamt)\b.*", re.IGNORECASE)
_DERIVATIVE = re.compile(r"\b(futures?|fut|options?|opt|swaps?|forwards?)\b", re.IGNORECASE)
_CASH_CLASS = re.compile(r"cash|money market|currency", re.IGNORECASE)
_UNIT = re.compile(r"|-|%|per ?cent|pct|bps?|[(\[].*[)\]]", re.IGNORECASE)
_TICKER = re.compile(r"[A-Z][A-Z\d]{0,5}([./-][A-Z]{1,2})?")
# A blank, a spreadsheet's error, an infinity, or a number with a word before it.
_BAD_AMOUNT = re.compile(r"|#[A-Z].*|[+-]?inf|[a-z]+ [\d.,]+")
_CODE_BESIDE_A_NUMBER = re.compile(rf"\b({'|'.join(CURRENCIES)})\b")


def columns_by_role(header: list[str]) -> dict[str, list[int]]:
    """For each role, the positions of the headings that have it, the most trusted first."""
    words = [word(heading) for heading in header]
    found: dict[str, list[int]] = {}
    for role, patterns in _PATTERNS.items():
        for pattern in patterns:
            for at, text in enumerate(words):
                is_taken = any(at in positions for positions in found.values())
                if not is_taken and re.fullmatch(pattern, text):
                    # "Market value (%)" is a weight.
                    its_role = "weight" if role == "value" and "%" in header[at] else role
                    found.setdefault(its_role, []).append(at)
    return found


def currency_in(heading: str) -> str | None:
    """The one currency that a heading says its amounts are in."""
    if found := re.search(
        rf"({_CURRENCY}|base)(currency|ccy)?(in)?(000s?|thousands?|millions?|mm|mn)?$", word(heading)
    ):
        return "the base currency" if found[1] == "base" else found[1].upper()
    return next((sign for sign in "$€£¥" if sign in heading), None)


def multiple_in(heading: str) -> float:
    """A thousand for "Value ($000)"."""
    last_word = re.findall(r"[a-z]+|\d+s?", heading.lower())[-1:]
    return next((size for pattern, size in _MULTIPLES if any(map(re.compile(pattern).fullmatch, last_word))), 1.0)


@dataclass(frozen=True)
class Sheet:
    """A file's rows that are not blank, with their cells tidied."""

    rows: list[Row]
    request: Request
    commas_likely: bool

    @classmethod
    def of(cls, path: str | Path, request: Request) -> "Sheet":
        files = containers.files_in(path)
        if len(files) != 1:
            raise ValueError(f"holdings are read from one file, and there are {len(files)}")
        rows, delimiter, _ = rows_in(next(containers.contents(Path(files[0])))[1], request)
        tidied = [(line, [unicodedata.normalize("NFKC", cell).strip() for cell in cells]) for line, cells in rows]
        return cls([(line, cells) for line, cells in tidied if any(cells)], request, delimiter == ";")


@dataclass(frozen=True)
class Holding:
    """`cells` has its text by role. `kind` is "security", "cash" or "derivative"."""

    line: int
    asset: object
    kind: str
    cells: dict[str, str]


@dataclass
class HoldingsTable:
    """`headings` are by role. `others` are those of columns of numbers that have none."""

    sheet: Sheet
    headings: dict[str, str] = field(default_factory=dict)
    others: list[str] = field(default_factory=list)
    describes_holdings: bool = False
    rows: list[Holding] = field(default_factory=list)
    # Rows that have a number and were not taken for holdings.
    skipped: list[str] = field(default_factory=list)

    def texts(self, role: str) -> list[str]:
        return [row.cells.get(role, "") for row in self.rows]

    def numbers(self, role: str) -> np.ndarray:
        """One for each row, NaN where it has none. A percent sign is dropped, and "<0.01%" is 0."""
        roles = [role, *(other for other in (*SIZES, "price") if other != role and other in self.headings)]

        def place(row: int, column: int) -> str:
            return f"row {self.rows[row].line}, {self.headings.get(roles[column], roles[column])}"

        # The other columns help to tell the decimal mark. A fault in them is not this column's.
        columns = [[_bare(text) for text in self.texts(role)]]
        for other in roles[1:]:
            texts = map(_bare, self.texts(other))
            columns.append([text if text and looks_like_number(text) else None for text in texts])
        arrays = [pa.array(column, pa.string()) for column in columns]
        return parse_numbers(arrays, self.sheet.request.decimal, place, commas_likely=self.sheet.commas_likely)[:, 0]

    def currencies_beside(self, role: str) -> list[str]:
        """The signs and codes that are written in a column's own cells."""
        found = (re.search(r"[$€£¥]", text) or _CODE_BESIDE_A_NUMBER.search(text) for text in self.texts(role))
        return sorted({match[0] for match in found if match})


def _bare(text: str) -> str | None:
    if is_missing(text):
        return None
    return "0" if text.startswith("<") else _CODE_BESIDE_A_NUMBER.sub("", text).removesuffix("%").strip()


def _is_number(text: str) -> bool:
    bare = _bare(text)
    return bare is not None and looks_like_number(bare.removesuffix("-"))


def _is_header(cells: list[str]) -> bool:
    if sum(map(bool, cells)) < 2 or any(map(_is_number, cells)):
        return False
    return bool(columns_by_role(cells).keys() & {*SIZES, "notional"})


def find_holdings(sheet: Sheet, names: AssetNames) -> HoldingsTable | None:
    """None if no header says which column has the holdings' sizes. Several tables may stand under one another."""
    starts = [at for at, (_, cells) in enumerate(sheet.rows) if _is_header(cells)]
    if not starts:
        return None
    holdings = HoldingsTable(sheet)
    for start, stop in zip(starts, [*starts[1:], len(sheet.rows)], strict=True):
        add_table(holdings, sheet.rows[start], sheet.rows[start + 1 : stop], names)
    return holdings


class PlainTable(NamedTuple):
    """A table of names and amounts whose headings don't say what the amounts are.

    Attributes:
        header, units: The headings, and any row of units under them. Each is None if there is none.
        body: Every row below those. All rows here have the same length.
        names_at, amounts_at: The column of the assets, and those that hold any number.
    """

    header: list[str] | None
    units: list[str] | None
    body: list[Row]
    names_at: int
    amounts_at: list[int]

    @classmethod
    def of(cls, sheet: Sheet, names: AssetNames) -> "PlainTable":
        width = max((len(cells) for _, cells in sheet.rows), default=0)
        rows = [(line, cells + [""] * (width - len(cells))) for line, cells in sheet.rows]
        known = collections.Counter(at for _, cells in rows for at, cell in enumerate(cells) if cell in names)
        names_at = max(known, key=known.__getitem__, default=0)
        with_numbers = {at for _, cells in rows for at, cell in enumerate(cells) if looks_like_number(cell)}
        amounts_at = sorted(with_numbers - {names_at})

        def is_data(cells: list[str]) -> bool:
            # A header has no number, unless pandas or a year has named a column. Without prices, ID may be a ticker.
            name = cells[names_at]
            is_heading = word(name) in ("", "ticker", "symbol", "asset") or (
                names and "asset" in columns_by_role([name])
            )
            has_amount = any(looks_like_number(cells[at]) for at in amounts_at) or (
                _is_ticker(name) and any(_says_missing(cells[at]) for at in amounts_at)
            )
            return name in names or (has_amount and not is_heading and not name.startswith("#"))

        first = next((at for at, (_, cells) in enumerate(rows) if is_data(cells)), len(rows))
        # A title or a note has nothing above the amounts, and nor has an asset whose amount is missing.
        columns = amounts_at or [at for at in range(width) if at != names_at]
        headings = [number for number in range(first) if _heads(rows[number][1], names_at, columns)]
        if 0 < first < len(rows) and headings[-1:] in ([], [first - 1]):
            line, cells = sheet.rows[first - 1]
            _warn_if_a_holding(line, rows[first - 1][1][names_at], [cells[at] for at in amounts_at if at < len(cells)])
        if not headings:
            return cls(None, None, rows[first:], names_at, amounts_at)
        last = rows[headings[-1]][1]
        body = rows[headings[-1] + 1 :] if first < len(rows) else []
        if len(headings) > 1 and all(_UNIT.fullmatch(last[at]) for at in columns):
            return cls(rows[headings[-2]][1], last, body, names_at, amounts_at)
        return cls(last, None, body, names_at, amounts_at)


def _is_ticker(name: str) -> bool:
    return _TICKER.fullmatch(name) is not None and not columns_by_role([name])


def _warn_if_a_holding(line: int, name: str, amounts: list[str]) -> None:
    """Without prices that have it, a first holding with a bad amount can't be told from a heading."""
    if _is_ticker(name) and amounts and all(map(_BAD_AMOUNT.fullmatch, amounts)):
        warn(f"row {line} ({name}) was taken for a heading. If it is a holding, give it a number", DataWarning)


def _says_missing(text: str) -> bool:
    """As n/a does. A dash may be a line under the headings, or a unit."""
    return is_missing(text) and any(map(str.isalpha, text))


def _heads(cells: list[str], names_at: int, columns: list[int]) -> bool:
    """Whether a row has a heading or a unit for any of these columns."""
    name = cells[names_at]
    return not name.startswith("#") and any(cells[at] and not (name and is_missing(cells[at])) for at in columns)


def add_table(holdings: HoldingsTable, header_row: Row, body: list[Row], names: AssetNames) -> None:
    previous_line, header = header_row
    if body and all(map(_UNIT.fullmatch, body[0][1])):
        previous_line, units = body[0]
        header = [
            f"{heading} {unit}".strip() for heading, unit in zip(header, units + [""] * len(header), strict=False)
        ]
        body = body[1:]
    width = max(at for at, heading in enumerate(header) if heading) + 1
    for line, cells in body:
        # As when a comma inside a number has split it in two. A note with a date in it is no such row.
        if any(map(_is_number, cells[width:])) and not any(cell.count(" ") > 1 for cell in cells[:1]):
            raise ValueError(f"row {line} has more cells than the header")
    body = [(line, cells + [""] * (len(header) - len(cells))) for line, cells in body]
    by_role = columns_by_role(header)
    columns = {role: positions[0] for role, positions in by_role.items()}
    columns["asset"] = _asset_column(by_role, [cells for _, cells in body], names, len(header))
    if "currency" not in columns and (at := _unheaded_currency_column(header, body)) is not None:
        columns["currency"] = at
    for role, at in columns.items():
        holdings.headings.setdefault(role, header[at])
    holdings.describes_holdings |= bool(by_role.keys() & {"shares", "price", "value", "notional", "fact"})
    with_a_role = {
        columns["asset"],
        *(at for role, its in by_role.items() for at in (its[:1] if role == "weight" else its)),
    }
    for at in set(range(len(header))) - with_a_role:
        if 2 * sum(_is_number(cells[at]) for _, cells in body) > len(body):
            holdings.others.append(header[at])

    is_below_the_table = False
    for number, (line, cells) in enumerate(body):
        is_below_the_table |= number > 0 and line > previous_line + 1
        previous_line = line
        by_its_role = {role: cells[at] for role, at in columns.items()}
        if (holding := _holding(line, by_its_role, cells[0], names, is_below_the_table)) is not None:
            holdings.rows.append(holding)
        elif any(_is_number(by_its_role.get(role, "")) for role in SIZES):
            holdings.skipped.append(f"row {line} ({next(cell for cell in cells if cell)})")


def _asset_column(by_role: dict[str, list[int]], body: list[list[str]], names: AssetNames, width: int) -> int:
    """The one with the most names that the prices have, or else the one whose heading says so."""
    sizes = {at for role in (*SIZES, "price", "notional", "currency", "date") for at in by_role.get(role, ())}
    by_trust = [*by_role.get("asset", ()), *by_role.get("name", ()), *range(width)]
    candidates = [at for at in by_trust if at not in sizes]
    if not candidates:
        raise ValueError("no column names the assets")
    return max(candidates, key=lambda at: len({cells[at] for cells in body if cells[at] in names}))


def _unheaded_currency_column(header: list[str], body: list[Row]) -> int | None:
    columns = ({cells[at] for _, cells in body} - {""} for at in range(len(header)))
    return next((at for at, texts in enumerate(columns) if texts and texts <= CURRENCIES), None)


def _holding(line: int, cells: dict[str, str], first: str, names: AssetNames, is_below: bool) -> Holding | None:
    """None for a total, a title or a note."""
    symbol = (
        "" if is_missing(cells["asset"]) and cells["asset"] not in names and cells["asset"] != "NA" else cells["asset"]
    )
    name = cells.get("name", "")
    its_class = cells.get("class", "")
    has_size = any(_is_number(cells.get(role, "")) for role in (*SIZES, "notional"))
    is_derivative = _DERIVATIVE.search(its_class) is not None
    is_cash_class = not is_derivative and _CASH_CLASS.match(its_class) is not None
    # USD and CASH are tickers too.
    is_cash = is_cash_name(symbol) and (is_cash_class or (bool(name) and is_cash_name(name)))
    if not is_cash and (asset := names.find(symbol)) is not None:
        return Holding(line, asset, "derivative" if is_derivative else "security", cells)
    text = symbol or name or first
    is_prose = " " in text or text.endswith(":")
    if not any(map(str.isalnum, text)) and not has_size:
        return None
    if not text or _TOTAL.fullmatch(text) or (not has_size and (is_prose or is_below or not symbol)):
        return None
    if not is_derivative and (is_cash_class or is_cash_name(text) or "money market" in name.lower()):
        return Holding(line, text, "cash", cells)
    if is_below and is_prose and sum(_is_number(cell) for cell in cells.values()) < 2:
        return None
    return Holding(line, text, "derivative" if is_derivative else "security", cells)
