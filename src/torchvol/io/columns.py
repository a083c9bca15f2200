"""Which of a table's columns are its time, its tickers and its values."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from torchvol.data import vocabulary
from torchvol.data.dates import dates_from_numbers, looks_like_date, looks_like_time, parse_dates
from torchvol.data.vocabulary import word
from torchvol.errors import list_some
from torchvol.io.layout import Table
from torchvol.io.numbers import looks_like_number, parse_numbers

_SAMPLE_CELLS = 9


def texts(cells: pa.Array) -> np.ndarray:
    return cells.cast(pa.string()).fill_null("").to_numpy(zero_copy_only=False)


def _sample(cells: pa.Array) -> list[str]:
    filled = cells.drop_null()
    return (
        filled.take(np.linspace(0, len(filled) - 1, _SAMPLE_CELLS).astype(int)).cast(pa.string()).to_pylist()
        if len(filled)
        else []
    )


def _is_numeric(cells: pa.Array) -> bool:
    """A column with some numbers, or with cells that begin like one, must be all numbers."""
    return (
        not pa.types.is_string(cells.type)
        or all(not cell for cell in _sample(cells))
        or any(looks_like_number(cell) or re.match(r"[-+]?\d+[.,]\d+(?![.\d])", cell) for cell in _sample(cells))
    )


def time_index(table: Table, dayfirst: bool | None, *, chosen: bool) -> tuple[pd.Index, set[int]]:
    """The rows' labels, and the columns that they came from."""
    at = table.date_column
    if at is None:
        return _numbered_index(table)
    written, used = texts(table.columns[at]), {at}
    if not looks_like_date(written[0]) and looks_like_number(written[0]):
        return dates_from_numbers(_whole_column(table, at)).rename("date"), used
    for other, cells in enumerate(table.columns):
        first = cells.drop_null()[:1].to_pylist()[:1] if pa.types.is_string(cells.type) and other != at else []
        if first and looks_like_time(first[0]) and other == at + 1:
            written, used = written + " " + texts(cells), used | {other}
        elif first and not first[0].isdigit() and looks_like_date(first[0]):
            if not chosen and not cells.equals(table.columns[at]):
                raise ValueError(
                    f"columns {at + 1} and {other + 1} hold different dates; choose one with `date_column`"
                )
            used.add(other)
    return parse_dates(written, dayfirst, lambda row: table.place(row, at)).rename("date"), used


def _whole_column(table: Table, at: int) -> np.ndarray:
    numbers = parse_numbers([table.columns[at]], None, lambda row, _: table.place(row, at), commas_likely=False)[:, 0]
    if np.isnan(numbers).any():
        raise ValueError(f"{table.place(int(np.isnan(numbers).argmax()), at)} is empty, but should label the row")
    return numbers


def _numbered_index(table: Table) -> tuple[pd.Index, set[int]]:
    name, cells = word(table.names[0]), table.columns[0]
    if len(table.columns) > 1 and name in vocabulary.DATE:
        if not _is_numeric(cells):
            raise ValueError(f"{table.place(0, 0)}: {cells[0].as_py()!r} is not a date")
        return dates_from_numbers(_whole_column(table, 0)).rename(table.names[0]), {0}
    counts = all(cell.isdigit() for cell in _sample(cells)) and not cells.null_count
    if len(table.columns) > 1 and name in vocabulary.ROW_NUMBER and any(table.names) and counts:
        numbers = _whole_column(table, 0).astype(int)
        if (np.abs(np.diff(numbers)) == 1).all() or name.startswith("obs"):
            return pd.Index(numbers, name=table.names[0] or None), {0}
    if not _is_numeric(cells) and name not in vocabulary.KEY and any(re.search(r"\d", cell) for cell in _sample(cells)):
        raise ValueError(f"{table.place(0, 0)}: {cells[0].as_py()!r} is neither a date nor a number")
    return pd.RangeIndex(len(cells)), set()


def key_column(table: Table, index: pd.Index, others: Sequence[int]) -> int | None:
    """The column that says which series a row of a long table belongs to."""
    named = [at for at in others if word(table.names[at]) in vocabulary.KEY]
    unnamed = [at for at in others if at not in named and not _is_numeric(table.columns[at])]
    if not index.has_duplicates:
        return next(
            (at for at in named if not _is_numeric(table.columns[at]) and not table.columns[at].null_count),
            None,
        )
    candidates = [at for at in (*named, *unnamed) if at in named or not table.columns[at].null_count]
    repeats = [pd.MultiIndex.from_arrays([index, texts(table.columns[at])]).duplicated().sum() for at in candidates]
    return (
        candidates[int(np.argmin(repeats))]
        if candidates and (named or min(repeats) < index.duplicated().sum())
        else None
    )


def value_columns(table: Table, others: Sequence[int], kind: str | None, wanted: Sequence[str]) -> dict[int, str]:
    """The columns to read, each with the name of its series."""
    labels = {at: (table.groups[at], table.names[at]) for at in others}
    if wanted:
        return _named(labels, wanted)
    labels = {
        at: label
        for at, label in labels.items()
        if _is_numeric(table.columns[at])
        and (
            table.columns[at].null_count < len(table.columns[at]) or (label[1] and not word(label[1]).endswith("flags"))
        )
    }
    if not labels:
        raise ValueError("no column of numbers was found")
    if kind in ("prices", "rates") and (closes := _closes(_split_fields(labels))):
        return closes
    return {at: " ".join(filter(None, label)) or str(position) for position, (at, label) in enumerate(labels.items())}


def _named(labels: dict[int, tuple[str, str]], wanted: Sequence[str]) -> dict[int, str]:
    chosen: dict[int, str] = {}
    for name in wanted:
        found = [at for at, label in labels.items() if name == label[1]]
        found = found or [at for at, label in labels.items() if word(name) in (word(label[1]), word("".join(label)))]
        if not found:
            raise ValueError(
                f"there is no column {name!r}, only {list_some([label[1] for label in labels.values()], 10)}"
            )
        chosen |= {at: labels[at][0] or labels[at][1] for at in found}
    return chosen


def _split_fields(labels: dict[int, tuple[str, str]]) -> dict[int, tuple[str, str]]:
    """Take names such as `SPY.Close` or `Close_SPY` apart, if all the columns are named so."""
    split = {}
    for at, (group, name) in labels.items():
        cuts = [(name[: mark.start()], name[mark.end() :]) for mark in re.finditer(r"[._\s]", name)]
        pairs = [pair for cut in cuts for pair in (cut, cut[::-1]) if word(pair[1]) in vocabulary.FIELDS]
        if group or not pairs or word(name) in vocabulary.FIELDS:
            return labels
        split[at] = max(pairs, key=lambda pair: len(pair[1]))
    return split if len({word(field) for _, field in split.values()}) > 1 else labels


def _closes(labels: dict[int, tuple[str, str]]) -> dict[int, str]:
    """Each ticker's adjusted close, else its close. Nothing if the columns are not fields of a quote."""
    fields = {at: word(name) for at, (_, name) in labels.items()}
    quoted = [at for at, field in fields.items() if field in vocabulary.FIELDS]
    has_close = any(field in vocabulary.ADJUSTED_CLOSE | vocabulary.CLOSE for field in fields.values())
    # LOW and OPEN are tickers too, so a few such names among many others mean nothing.
    if len(labels) < 2 or not (has_close or 2 * len(quoted) > len(labels)):
        return {}
    closes = {}
    for group in dict.fromkeys(group for group, _ in labels.values()):
        mine = [at for at in quoted if labels[at][0] == group]
        ranked = (
            [at for at in mine if fields[at] in words]
            for words in (vocabulary.ADJUSTED_CLOSE, vocabulary.CLOSE, vocabulary.PRICE)
        )
        best = next(filter(None, ranked), [])
        if len(best) != 1:
            names = [name for owner, name in labels.values() if owner == group]
            raise ValueError(f"it is unclear which of {list_some(names, 8)} is the price; choose one with `column`")
        closes[best[0]] = group or labels[best[0]][1]
    return closes
