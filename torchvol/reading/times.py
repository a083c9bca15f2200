"""A table's time axis, from its columns of dates, of times of day, or of row numbers."""

import contextlib
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchvol.data import vocabulary
from torchvol.data.dates import (
    are_consecutive_months,
    dates_from_numbers,
    is_numeric_date,
    looks_like_date,
    looks_like_time,
    parse_dates,
)
from torchvol.data.vocabulary import is_time_heading, word
from torchvol.errors import argument
from torchvol.reading.layout import Table, is_numeric, sample, texts
from torchvol.reading.numbers import looks_like_number, parse_numbers, rough_numbers
from torchvol.reading.request import Request

# A column that is empty in more of the rows than this is no rival to the dates.
_SPARSE = 0.1


def time_index(table: Table, request: Request) -> tuple[pd.Index, set[int]]:
    """The rows' labels, and the columns that hold times of any sort."""
    if table.date_column is None and (assembled := _date_from_parts(table, request)):
        return assembled
    at = table.date_column if table.date_column is not None else _numeric_date_column(table)
    if at is None:
        return _numbered_index(table)
    written = texts(table.columns[at])
    used = {at}
    if not looks_like_date(written[0]) and looks_like_number(written[0]):
        index = dates_from_numbers(_whole_column(table, at))
    else:
        if ":" not in written[0] and (clock := _time_of_day(table, at)) is not None:
            written = written + " " + clock[1]
            used = {at, clock[0]}
        index = parse_dates(written, request.dayfirst, lambda row: table.place(row, at))
    for other in range(len(table.columns)):
        if other not in used and _holds_times(table, other, index):
            if request.date_column is None and _is_a_rival(table, at, other, index, request.dayfirst):
                raise ValueError(
                    f"columns {at + 1} and {other + 1} hold different dates; choose one with {argument('date_column')}"
                )
            request.left_out[table.label(other)] = "other dates or times"
            used.add(other)
    return _without_end_of_day(index).rename("date"), used


def _without_end_of_day(index: pd.Index) -> pd.Index:
    """A day that is stamped with its last minute must meet the same day of another file."""
    if isinstance(index, pd.DatetimeIndex) and ((index.hour == 23) & (index.minute == 59)).all():
        return index.normalize().tz_localize(None)
    return index


def _date_from_parts(table: Table, request: Request) -> tuple[pd.Index, set[int]] | None:
    """From a column of years and one of months or quarters, with perhaps one of days and one of times."""
    year, month, day, quarter = (
        next((at for at, name in enumerate(table.names) if word(name) in words), None)
        for words in (vocabulary.YEAR, vocabulary.MONTH, vocabulary.DAY, vocabulary.QUARTER)
    )
    within = quarter if month is None else month
    if year is None or within is None:
        return None
    parts = [year, within] if day is None or month is None else [year, month, day]
    years, *others = (pc.replace_substring_regex(table.columns[at].cast(pa.string()), r"\.0$", "") for at in parts)
    if not all(re.fullmatch(r"\d{4}", cell) for cell in sample(years)):
        return None
    if not all(re.fullmatch(r"\d{1,2}|[^\W\d_]+", cell) for cells in others for cell in sample(cells)):
        return None
    written = texts(years)
    for cells in others:
        written = written + ("-Q" if month is None else "-") + texts(cells)
    if len(parts) == 3 and (clock := _time_of_day(table, max(parts))) is not None:
        written = written + " " + clock[1]
        parts.append(clock[0])
    return parse_dates(written, request.dayfirst, lambda row: table.place(row, year)).rename("date"), set(parts)


def _numeric_date_column(table: Table) -> int | None:
    """Months as yyyymm or Unix time, under a heading that says so, or first and without one."""
    # A bar is dated by its start.
    for at in sorted(range(len(table.names)), key=lambda at: word(table.names[at]).startswith(("close", "end"))):
        name = table.names[at]
        if len(table.names) > 1 and (is_time_heading(name) or (at == 0 and word(name) in vocabulary.ROW_NUMBER)):
            numbers = rough_numbers(table.columns[at])
            is_ordered = abs(np.sign(np.diff(numbers)).sum()) > 0.9 * (len(numbers) - 1)
            if is_numeric_date(numbers) and (is_time_heading(name) or is_ordered):
                return at
    is_first_months = len(table.names) > 1 and are_consecutive_months(rough_numbers(table.columns[0]))
    return 0 if is_first_months else None


def _time_of_day(table: Table, at: int) -> tuple[int, np.ndarray] | None:
    """The column with the times that go with the dates, and its cells as hours and minutes."""
    named = [other for other, name in enumerate(table.names) if word(name) in vocabulary.TIME_OF_DAY and other != at]
    for other in dict.fromkeys([*named, *range(at + 1, len(table.columns))[:1]]):
        cells = sample(table.columns[other])
        if cells and looks_like_time(cells[0]):
            return other, texts(table.columns[other])
        is_padded = not table.names[other] and {len(cell) for cell in cells} == {6} and any(c[0] == "0" for c in cells)
        if cells and (other in named or is_padded) and all(re.fullmatch(r"\d{1,6}", cell) for cell in cells):
            digits = pd.Series(texts(table.columns[other]))
            longest = digits.str.len().max()
            width = 6 if longest > 4 else 4
            hours = digits + "00" if longest <= 2 else digits
            return other, hours.str.zfill(width).str.ljust(6, "0").to_numpy(object)
    return None


def _holds_times(table: Table, at: int, index: pd.Index) -> bool:
    name = table.names[at]
    cells = table.columns[at]
    first = next(iter(cells[:1].drop_null() or cells.drop_null()[:1]), pa.scalar("")).cast(pa.string()).as_py()
    if not looks_like_number(first):
        return looks_like_date(first) or looks_like_time(first) or (not first and is_time_heading(name))
    if is_time_heading(name) or word(name).endswith("dt"):
        return all(map(looks_like_date, sample(cells))) or is_numeric_date(rough_numbers(cells.drop_null()))
    # With no heading, only a large number that keeps in step with the dates is a time, as a bar's end is.
    if (
        name
        or len(first) < 10
        or not isinstance(index, pd.DatetimeIndex)
        or not is_numeric_date(numbers := rough_numbers(cells))
    ):
        return False
    return bool((np.sign(np.diff(numbers)) == np.sign(np.diff(index.asi8))).all())


def _is_a_rival(table: Table, at: int, other: int, index: pd.Index, dayfirst: bool | None) -> bool:
    """Whether another column has as good a claim to be the dates, and differs from them."""
    cells = table.columns[other]
    is_named = word(table.names[other]) in vocabulary.DATE
    if cells.null_count > _SPARSE * len(cells) or not looks_like_date(sample(cells)[0]) or sample(cells)[0].isdigit():
        return False
    if word(table.names[at]) in vocabulary.DATE and not is_named:
        return False
    for order in (False, True) if dayfirst is None else (dayfirst,):
        with contextlib.suppress(ValueError):
            theirs = parse_dates(texts(cells), order, str, quiet=True)
            # The same date spelt twice, or the month or quarter that it lies in.
            for unit in ("D", "M", "Q") if isinstance(index, pd.DatetimeIndex) else ():
                mine, spans = (dates.tz_localize(None).to_period(unit) for dates in (index, theirs))
                if (mine == spans).all() and (unit == "D" or (theirs == spans.start_time).all()):
                    return False
    return True


def _whole_column(table: Table, at: int) -> np.ndarray:
    numbers = parse_numbers([table.columns[at]], None, lambda row, _: table.place(row, at), commas_likely=False)[:, 0]
    if np.isnan(numbers).any():
        raise ValueError(f"{table.place(int(np.isnan(numbers).argmax()), at)} is empty, but should label the row")
    return numbers


def _numbered_index(table: Table) -> tuple[pd.Index, set[int]]:
    name = word(table.names[0])
    cells = table.columns[0]
    if len(table.columns) > 1 and name in vocabulary.DATE:
        if not is_numeric(cells):
            raise ValueError(f"{table.place(0, 0)}: {cells[0].as_py()!r} is not a date")
        return dates_from_numbers(_whole_column(table, 0)).rename(table.names[0]), {0}
    counts = all(cell.isdigit() for cell in sample(cells)) and not cells.null_count
    if len(table.columns) > 1 and name in vocabulary.ROW_NUMBER and any(table.names) and counts:
        numbers = _whole_column(table, 0).astype(int)
        if (np.abs(np.diff(numbers)) == 1).all() or name.startswith("obs"):
            return pd.Index(numbers, name=table.names[0] or None), {0}
    if not is_numeric(cells) and name not in vocabulary.KEY and any(re.search(r"\d", cell) for cell in sample(cells)):
        raise ValueError(f"{table.place(0, 0)}: {cells[0].as_py()!r} is neither a date nor a number")
    return pd.RangeIndex(len(cells)), set()
