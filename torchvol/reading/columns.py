"""Which of a table's columns name its series, and which hold the values that were asked for.

A quote is also told from its numbers, in any language: its high and low bracket its open and its close.
"""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from torchvol.data import vocabulary
from torchvol.data.maturities import is_curve_code
from torchvol.data.vocabulary import word
from torchvol.errors import argument, list_some
from torchvol.reading.layout import Table, is_numeric, sample, texts
from torchvol.reading.numbers import rough_numbers
from torchvol.reading.request import Request

MOST_FIELDS = 40
_FEWEST_ROWS = 3
# Real quotes have a few rows that break the bracket.
_BRACKETED = 0.95
# A bar's range is at most this share of the price, and this many times the move from one bar to the next.
_WIDEST_SHARE = 0.4
_WIDEST_MOVES = 8

# For each column, the name above its heading (such as a ticker), and its heading.
Labels = dict[int, tuple[str, str]]

_SAMPLE_ROWS = 500
_OF_QUOTES = ("prices", "rates")
_BEST_FIRST = {"returns": (vocabulary.RETURN,)} | dict.fromkeys(
    _OF_QUOTES, (vocabulary.ADJUSTED_CLOSE, vocabulary.CLOSE, vocabulary.PRICE)
)


def closing_candidates(values: np.ndarray) -> list[int]:
    """The columns that could be the close, of rows in time order: none if it is no quote, one if it is clear."""
    bracket = _bracket(values)
    if bracket is None:
        return []
    high, low, inside = bracket
    # A bar opens near the close before it, but closes far from the open before it.
    gaps = {pair: _typical(values[1:, pair[0]] - values[:-1, pair[1]]) for pair in itertools.permutations(inside, 2)}
    if not gaps:
        return [high, low, *inside]
    opening, close = min(gaps, key=lambda pair: gaps[pair])
    if len(values) < 10 or gaps[opening, close] > 0.7 * gaps[close, opening]:
        if low != high + 1 or not {high - 1, low + 1} <= set(inside):
            return inside
        close = low + 1
    return [close, *_adjusted_twins(values, close, {high, low, *inside})]


def _typical(differences: np.ndarray) -> float:
    sizes = np.abs(differences[~np.isnan(differences)])
    return float(np.minimum(sizes, np.quantile(sizes, 0.9)).mean()) if len(sizes) else np.inf


def _bracket(values: np.ndarray) -> tuple[int, int, list[int]] | None:
    """The high, the low, and the distinct columns that wander between them."""
    found = []
    for high, low in itertools.permutations(range(values.shape[1]), 2):
        rows = values[~np.isnan(values[:, high] + values[:, low])]
        span = rows[:, high] - rows[:, low]
        if (span > 0).sum() < _FEWEST_ROWS or np.mean(span >= 0) < _BRACKETED:
            continue
        # Series that are merely ordered, such as yields or stocks at different prices, lie far apart for their moves.
        widest = min(_WIDEST_SHARE * _typical(rows[:, high]), _WIDEST_MOVES * _typical(np.diff(rows[:, high])))
        if _typical(span) > widest:
            continue
        places = ((rows - rows[:, [low]])[span > 0] / span[span > 0, None]).T
        within = np.mean((places >= 0) & (places <= 1), 1) >= _BRACKETED
        distinct = np.unique(np.nan_to_num(places), axis=0, return_index=True)[1]
        inside = [at for at in sorted(distinct.tolist()) if within[at] and at not in (high, low)]
        if _wander(places[inside]):
            found.append((high, low, inside))
    return max(found, key=lambda bracket: len(bracket[2]), default=None)


def _wander(places: np.ndarray) -> bool:
    """Whether (columns, rows) places within the bracket change order, or for one column, cover much of it.

    Where a bar closes within its range says nothing of the next bar. A yield keeps its place among its neighbours.
    """
    places = places[:, ~np.isnan(places).any(0)]
    if not places.size or (places.shape[1] >= 30 and (np.mean(np.diff(places) ** 2, 1) < 0.9 * places.var(1)).any()):
        return False
    if len(places) == 1:
        return places.size >= 20 and bool(np.ptp(np.quantile(places, [0.1, 0.9])) > 0.55)
    above = np.mean(places[:, None] > places, -1)
    return bool((np.minimum(above, above.T) > 0.15).any())


def _adjusted_twins(values: np.ndarray, close: int, taken: set[int]) -> list[int]:
    """Columns whose ratio to the close hardly ever changes, but is not 1: an adjusted close."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.log(values / values[:, [close]]).T
        usual = _typical(np.diff(np.log(values[:, close])))
        return [
            at
            for at, ratio in enumerate(ratios)
            if at not in taken and _typical(np.diff(ratio)) < usual / 10 and np.nanmax(np.abs(ratio)) > 0
        ]


def key_column(table: Table, index: pd.Index, others: Sequence[int]) -> int | None:
    """The column that says which series a row of a long table belongs to."""
    named = [at for at in others if word(table.names[at]) in vocabulary.KEY]
    if not index.has_duplicates:
        for at in named:
            cells = table.columns[at]
            is_one_code = len(others) > 1 and len(cells) > 1 and len(cells.unique()) == 1
            if not cells.null_count and (is_one_code or _could_be_names(cells)):
                return at
        return None
    unnamed = [at for at in others if at not in named and _could_be_names(table.columns[at])]
    candidates = [at for at in (*named, *unnamed) if at in named or not table.columns[at].null_count]
    repeats = [pd.MultiIndex.from_arrays([index, texts(table.columns[at])]).duplicated().sum() for at in candidates]
    is_long = candidates and (named or min(repeats) < index.duplicated().sum())
    return candidates[int(np.argmin(repeats))] if is_long else None


def _could_be_names(cells: pa.Array) -> bool:
    """Text, or codes of five digits or more that repeat and are no times of day."""
    if not is_numeric(cells):
        return True
    some = sample(cells)
    are_codes = all(re.fullmatch(r"\d{5,}", cell) for cell in some) and 3 * len(cells.unique()) <= len(cells)
    return bool(some) and are_codes and not all(re.fullmatch(r"[0-2]?\d[0-5]\d00", cell) for cell in some)


def names_series(table: Table, key: int) -> bool:
    """One number all down a column headed "name" is a vendor's code for something else, such as the currency."""
    cells = table.columns[key]
    return not (word(table.names[key]) == "name" and is_numeric(cells) and len(cells.unique()) == 1)


def value_columns(
    table: Table, others: Sequence[int], index: pd.Index, key: int | None, request: Request
) -> tuple[dict[int, str], bool]:
    """The columns to read with the name of each one's series, and whether that is only the name of a field."""
    labels = {at: (table.groups[at], table.names[at]) for at in others if at != key}
    numeric = {at: label for at, label in labels.items() if _holds_numbers(table, at)}
    names = {at: " ".join(filter(None, label)) or str(position) for position, (at, label) in enumerate(numeric.items())}
    if request.quote_field:
        return _field_of_each_quote(_split_fields(numeric), request.quote_field)
    if request.column:
        chosen = _asked_for(labels, names, request.column)
        why = "not asked for"
    elif not numeric:
        raise ValueError("no column of numbers was found")
    elif request.kind == "yields":
        coded = {at: name for at, name in names.items() if is_curve_code(name)}
        chosen = coded if coded and request.maturities is None else names
        why = "not of the yield curve"
    else:
        best = _best_fields(table, numeric, names, index, key, request.kind)
        if best is None and key is not None and len(table.columns[key].unique()) > 1:
            best = {at: name for at, name in names.items() if len(table.columns[at].unique()) > 1}
        chosen = best or names
        why = "another field of the quote"
    request.left_out.update(
        {names.get(at) or table.label(at): why if at in numeric else "not numbers" for at in labels if at not in chosen}
    )
    (at, name), *more = chosen.items()
    is_of_a_quote = len(names) > 1 and not request.column and request.kind != "yields" and name == names[at]
    return chosen, not more and (is_of_a_quote or not table.names[at] or word(name) in vocabulary.GENERIC)


def _field_of_each_quote(labels: Labels, field: str) -> tuple[dict[int, str], bool]:
    first_by_series: dict[str, int] = {}
    for at, (series, name) in labels.items():
        if word(name) in vocabulary.QUOTE_FIELDS[field]:
            first_by_series.setdefault(series, at)
    if not first_by_series:
        raise ValueError(f"a range variance needs open, high, low and close, and no column is headed {field!r}")
    return {at: series or field for series, at in first_by_series.items()}, list(first_by_series) == [""]


def _best_fields(
    table: Table, labels: Labels, names: dict[int, str], index: pd.Index, key: int | None, kind: str | None
) -> dict[int, str] | None:
    """By the headings, and failing those by the numbers. None if the table is no quote."""
    refusal = None
    try:
        if (best := _by_heading(_split_fields(labels), kind, is_long=key is not None)) is not None:
            return best
    except ValueError as unclear:
        refusal = unclear
    best = _by_numbers(table, labels, names, _rows_of_one_series(table, index, key)) if kind in _OF_QUOTES else None
    # Where known headings are at odds, the numbers may only choose an unknown one.
    if refusal and (best is None or any(word(labels[at][1]) in vocabulary.FIELDS for at in best)):
        raise refusal
    return best


def _holds_numbers(table: Table, at: int) -> bool:
    """An empty column is a series with no data, if it has a name."""
    cells = table.columns[at]
    name = table.names[at]
    return is_numeric(cells) and (cells.null_count < len(cells) or (bool(name) and not word(name).endswith("flags")))


def _asked_for(labels: Labels, names: dict[int, str], wanted: Sequence[str | int]) -> dict[int, str]:
    """A name is matched first, and else a position among the columns of numbers, from 0."""
    chosen: dict[int, str] = {}
    for name in wanted:
        by_position = list(names)[int(name) :][:1] if str(name).isdigit() else []
        exact = [at for at, label in labels.items() if str(name) == label[1]]
        loose = [at for at, label in labels.items() if word(name) in (word(label[1]), word("".join(label)))]
        found = (by_position or exact) if isinstance(name, int) else (exact or loose or by_position)
        if not found:
            known = [names.get(at) or label[1] for at, label in labels.items()]
            raise ValueError(f"there is no column {name!r}, only {list_some(known, 10)}")
        chosen |= {at: labels[at][0] or labels[at][1] or names[at] for at in found}
    return chosen


def _split_fields(labels: Labels) -> Labels:
    """Take names such as `SPY.Close` or `Close_SPY` apart, if all the columns are named so."""
    split = {}
    for at, (group, name) in labels.items():
        cuts = [(name[: mark.start()], name[mark.end() :]) for mark in re.finditer(r"[._\s]", name)]
        pairs = [pair for cut in cuts for pair in (cut, cut[::-1]) if word(pair[1]) in vocabulary.FIELDS]
        if group or not pairs or word(name) in vocabulary.FIELDS:
            return labels
        split[at] = max(pairs, key=lambda pair: len(pair[1]))
    return split if len({word(field) for _, field in split.values()}) > 1 else labels


def _by_group(labels: Labels) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for at, (group, _) in labels.items():
        groups.setdefault(group, []).append(at)
    return groups


def _by_heading(labels: Labels, kind: str | None, *, is_long: bool) -> dict[int, str] | None:
    """Each ticker's best field for this kind of data, such as its adjusted close. None if the headings don't say."""
    fields = {at: word(name) for at, (_, name) in labels.items()}
    known = [field for field in fields.values() if field in vocabulary.FIELDS]
    has_close = any(field in vocabulary.ADJUSTED_CLOSE | vocabulary.CLOSE for field in known)
    # LOW and OPEN are tickers too, so a few such names among many others mean nothing.
    if kind not in _BEST_FIRST or len(labels) < 2 or not (has_close or is_long or 2 * len(known) > len(labels)):
        return None
    chosen = {}
    for group, members in _by_group(labels).items():
        ranked = ([at for at in members if fields[at] in words] for words in _BEST_FIRST[kind])
        best = next(filter(None, ranked), [])
        if len(best) != 1 and (kind == "returns" or (is_long and not known)):
            return None
        if len(best) != 1:
            raise _unclear([labels[at][1] for at in members])
        chosen[best[0]] = group or labels[best[0]][1]
    return chosen


def _by_numbers(table: Table, labels: Labels, names: dict[int, str], rows: np.ndarray) -> dict[int, str] | None:
    """Each ticker's close. None if its columns are not the fields of a quote."""
    chosen = {}
    for group, members in _by_group(labels).items():
        if not 3 <= len(members) <= MOST_FIELDS:
            return None
        values = np.column_stack([rough_numbers(table.columns[at].take(rows)) for at in members])
        found = [members[at] for at in closing_candidates(values)]
        if not found:
            return None
        if len(found) > 1:
            raise _unclear([names[at] for at in sorted(found)])
        chosen[found[0]] = group or names[found[0]]
    return chosen


def _rows_of_one_series(table: Table, index: pd.Index, key: int | None) -> np.ndarray:
    """The latest rows, in time order."""
    rows = np.arange(len(index))
    if key is not None:
        codes = pd.factorize(texts(table.columns[key]))[0]
        rows = rows[codes == np.bincount(codes).argmax()]
    return rows[index[rows].argsort()][-_SAMPLE_ROWS:]


def _unclear(names: Sequence[str]) -> ValueError:
    return ValueError(
        f"it is unclear which of {list_some(names, 8)} is the price; choose one with {argument('column')}"
    )
