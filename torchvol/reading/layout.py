"""Finds the table among a file's rows: titles and notes around it, its header, and its date column."""

import collections
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from torchvol.data import vocabulary
from torchvol.data.dates import looks_like_date
from torchvol.data.vocabulary import word
from torchvol.errors import DataWarning, argument, warn
from torchvol.reading import limits
from torchvol.reading.numbers import is_missing, looks_like_number, without_missing
from torchvol.reading.text_files import Row

_SAMPLE_ROWS = 400
_SAMPLE_COLUMNS = 12
_SAMPLE_CELLS = 9
_CELLS_IN_A_BLOCK = 1 << 21


@dataclass
class Table:
    """Columns of text or numbers, with null for missing. `groups` holds a second header row, such as tickers."""

    names: list[str]
    groups: list[str]
    columns: list[pa.Array]
    row_numbers: np.ndarray
    date_column: int | None
    # The name above it, where several tables stand side by side.
    title: str = ""
    # In a file with semicolons, 1.234 may well be a thousand and more.
    commas_likely: bool = False

    def label(self, column: int) -> str:
        return " ".join(filter(None, (self.groups[column], self.names[column]))) or f"column {column + 1}"

    def place(self, row: int, column: int) -> str:
        name = " ".join(filter(None, (self.groups[column], self.names[column])))
        return f"row {self.row_numbers[row]}, column {repr(name) if name else column + 1}"


def texts(cells: pa.Array) -> np.ndarray:
    return cells.cast(pa.string()).fill_null("").to_numpy(zero_copy_only=False)


def sample(cells: pa.Array) -> list[str]:
    """A few of the filled cells, from first to last."""
    filled = cells.drop_null()
    spread = np.linspace(0, len(filled) - 1, _SAMPLE_CELLS if len(filled) else 0).astype(int)
    return filled.take(spread).cast(pa.string()).to_pylist()


def is_numeric(cells: pa.Array) -> bool:
    """A column with some numbers, or with cells that begin like one, must be all numbers."""
    if not pa.types.is_string(cells.type) or not (some := sample(cells)):
        return True
    return any(looks_like_number(cell) or re.match(r"[-+]?\d+[.,]\d+(?![.\d])", cell) for cell in some)


def _cell(cells: Sequence[str], column: int | None) -> str:
    return cells[column].strip() if column is not None and column < len(cells) else ""


def find_table(rows: Iterator[Row], date_name: str | None, title: str) -> Table:
    head: list[Row] = []
    while sum(not _is_blank(cells) for _, cells in head) < _SAMPLE_ROWS and (
        more := list(itertools.islice(rows, _SAMPLE_ROWS))
    ):
        head += more
    filled = [row for row in head if not _is_blank(row[1])]
    if not filled:
        raise ValueError("the file is empty")
    date_column = _find_date_column(filled, date_name)
    if date_column is None and _has_row_names(filled):
        warn(f"row names such as {filled[1][1][0]!r} are no dates, so the rows keep the file's order", DataWarning)
        return find_table(((number, cells[1:]) for number, cells in itertools.chain(head, rows)), None, title)
    first = _first_data_row(filled, date_column)
    above = [row for row in filled[:first] if not row[1][0].lstrip().startswith("#") or len(row[1]) > 1]
    used = max(_filled_width(cells) for _, cells in filled[first:] if _is_data(cells, date_column))
    names, groups = _header(above, date_column, used)
    width = max(len(names), 0 if any(names) else used)
    limits.check_limit("columns", width, limits.MOST_COLUMNS)
    names, groups = ([*labels, *[""] * (width - len(labels))] for labels in (names, groups))
    body = itertools.chain((row for row in head if row[0] >= filled[first][0]), rows)
    columns, row_numbers = _collect(_data_rows(body, names, date_column), width)
    return Table(names, groups, columns, row_numbers, date_column, title)


def _has_row_names(rows: list[Row]) -> bool:
    """Under a blank heading, as R writes them: all different, none a number, and each followed by numbers."""
    header, *body = (cells for _, cells in rows)
    if len(body) < 2 or header[0].strip() or _is_blank(header) or any(map(looks_like_number, header)):
        return False
    names = {cells[0].strip() for cells in body}
    if len(names) < len(body) or "" in names or any(map(looks_like_number, names)):
        return False
    return all(_is_data(cells[1:], None) or all(map(is_missing, cells[1:])) for cells in body)


def _is_blank(cells: Sequence[str]) -> bool:
    return not any(map(str.strip, cells))


def _filled_width(cells: Sequence[str]) -> int:
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1].strip()), 0)


def _find_date_column(rows: list[Row], name: str | None) -> int | None:
    if name is not None:
        for _, cells in rows:
            if word(name) in (words := [word(cell) for cell in cells]):
                return words.index(word(name))
        raise ValueError(f"there is no column {name!r} for {argument('date_column')}")
    votes: collections.Counter[int] = collections.Counter()
    titled = {
        at
        for _, cells in rows[:20]
        for at, cell in enumerate(cells[:_SAMPLE_COLUMNS])
        if word(cell) in vocabulary.DATE or word(cell).endswith("date")
    }
    for _, cells in rows[-100:]:
        for at in {*range(min(len(cells), _SAMPLE_COLUMNS)), len(cells) - 1}:
            # Eight digits could as well be a volume, so they need a heading or the first place.
            votes[at] += looks_like_date(cells[at]) and (at == 0 or at in titled or not cells[at].strip().isdigit())
    with_digits = sum(any(map(looks_like_number, cells[:_SAMPLE_COLUMNS])) for _, cells in rows[-100:])
    likely = [at for at, count in votes.items() if count and count >= max(with_digits, *votes.values()) / 2]
    plain = {at for _, cells in rows[:20] for at in titled if word(_cell(cells, at)) in vocabulary.DATE}
    return min(likely, key=lambda at: (at not in plain, at), default=None)


def _is_data(cells: Sequence[str], date_column: int | None) -> bool:
    if date_column is not None:
        return looks_like_date(_cell(cells, date_column)) or looks_like_number(_cell(cells, date_column))
    filled = [cell for cell in cells if not is_missing(cell)]
    return bool(filled) and looks_like_number(filled[0]) and 2 * sum(map(looks_like_number, filled)) >= len(filled)


def _first_data_row(rows: list[Row], date_column: int | None) -> int:
    for position, (_, cells) in enumerate(rows):
        # A date alone on a line is a title, unless the table goes on from it.
        alone = sum(bool(cell.strip()) for cell in cells) == 1 and position + 1 < len(rows)
        if _is_data(cells, date_column) and (
            not alone or _is_data(rows[position + 1][1], date_column) or date_column is None
        ):
            unnamed_first = date_column is None and position == 0 and len(cells) > 1 and not cells[0].strip()
            return position + (unnamed_first and len(rows) > 1 and bool(rows[1][1][0].strip()))
    raise ValueError("no rows of numbers were found")


def _header(above: list[Row], date_column: int | None, used: int) -> tuple[list[str], list[str]]:
    """Each column's name, and its label in a second header row if the names alone repeat or are price fields."""
    rows = [[" ".join(cell.split()) for cell in cells[: _filled_width(cells)]] for _, cells in above]
    if not rows:
        return [], []

    def labels(cells: list[str]) -> list[str]:
        return [cell for at, cell in enumerate(cells) if cell and at != date_column]

    def merit(position: int) -> tuple[object, ...]:
        found = labels(rows[position])
        dated = word(_cell(rows[position], date_column)) in vocabulary.DATE
        fields = bool(found) and 2 * sum(word(cell) in vocabulary.FIELDS for cell in found) > len(found)
        # With no dates the header is the nearest row. With dates, metadata tend to follow it.
        nearness = position if date_column is None else -position
        # A sentence above the table can be cut at its commas into as many cells as the header has.
        is_prose = len(_cell(rows[position], 0).split()) > 4
        count = len(found) + (date_column is None and not _cell(rows[position], 0))
        return min(count, used - (date_column is not None)), fields, dated, not is_prose, len(set(found)), nearness

    chosen = max(range(len(rows)), key=merit)
    names = rows[chosen]
    if chosen < len(rows) - 1 and date_column is not None:
        text = _cell(rows[-1], date_column)
        last = labels(rows[-1])
        if last and all(map(looks_like_number, last)) and word(text) not in vocabulary.KEY | vocabulary.DATE:
            are_codes = word(text).isalpha() and all(re.fullmatch(r"\d(\.0)?", cell) for cell in last)
            if not are_codes or (len(last) == 1 and not text.endswith(":")):
                raise ValueError(f"row {above[-1][0]}, column {date_column + 1}: {text!r} is not a date")
            warn(f"row {above[-1][0]}, {text!r}, was taken for a row of codes, and left out", DataWarning)
    if len(names) == used - 1 and date_column == 0 and word(names[0]) not in vocabulary.DATE:
        names = ["", *names]  # R writes no heading over row names.
    if not labels(names):
        return [], []
    return names, _groups(names, [cells for at, cells in enumerate(rows) if at != chosen], date_column)


def _groups(names: list[str], others: list[list[str]], date_column: int | None) -> list[str]:
    named = [at for at, name in enumerate(names) if name and at != date_column]
    repeats = len({names[at] for at in named}) < len(named)
    for cells in sorted(others, key=lambda cells: word(_cell(cells, date_column)) not in vocabulary.KEY):
        # A merged cell stands over the columns after it.
        own = ("" if at == date_column else _cell(cells, at) for at in range(len(names)))
        spread = list(itertools.accumulate(own, _carried_over))
        distinct = all(spread[at] for at in named) and len({(spread[at], names[at]) for at in named}) == len(named)
        if distinct and (repeats or word(_cell(cells, date_column)) in ("ticker", "symbol", "symbols")):
            return spread
    return []


def _carried_over(before: str, cell: str) -> str:
    return cell or before


def _data_rows(rows: Iterator[Row], names: list[str], date_column: int | None) -> Iterator[Row]:
    """Skips blank rows, notes and repeated headers. Any other row is passed on, to be read or refused."""
    width = len(names)
    heading = [word(name) for name in names]
    doubtful: list[Row] = []
    for number, cells in rows:
        lead = _cell(cells, date_column or 0)
        if not (lead[:1].isdigit() and (len(cells) > 1 or " " not in lead)) and not _is_data(cells, date_column):
            filled = [cell.strip() for cell in cells if cell.strip()]
            is_note = len(filled) == 1 and (lead.startswith("#") or (width > 1 and not looks_like_number(filled[0])))
            gap_in_lone_column = width == 1 and not is_note
            if gap_in_lone_column or (filled and not is_note and [word(cell) for cell in cells[:width]] != heading):
                doubtful.append((number, cells))
            continue
        for row in (*doubtful, (number, cells)):
            if len(row[1]) > width and not _is_blank(row[1][width:]):
                raise ValueError(
                    f"row {row[0]} has {_filled_width(row[1])} cells, but the header has {width}; "
                    f"set {argument('delimiter')} if it is wrong"
                )
            yield row
        doubtful = []
    for number, cells in doubtful:
        if width == 1 and " " not in _cell(cells, 0) and not _is_blank(cells):
            yield number, cells
        elif any(map(looks_like_number, cells)):
            warn(
                f"row {number} below the table has numbers but no date, and was left out: {', '.join(cells)[:60]}",
                DataWarning,
            )


def _collect(rows: Iterator[Row], width: int) -> tuple[list[pa.Array], np.ndarray]:
    """Columns of text, gathered a block at a time so that Python never holds the whole table."""
    blocks = []
    numbers = []
    padding = [""] * width
    while block := list(itertools.islice(rows, max(1, _CELLS_IN_A_BLOCK // width))):
        numbers += [number for number, _ in block]
        limits.check_limit("cells", len(numbers) * width, limits.MOST_CELLS)
        full = (cells if len(cells) == width else (cells + padding)[:width] for _, cells in block)
        cells = pa.array(list(itertools.chain.from_iterable(full)), pa.string())
        by_column = np.arange(len(cells)).reshape(-1, width).T.ravel()
        blocks.append((without_missing(cells).take(by_column), len(block)))
    columns = [pa.concat_arrays([cells.slice(at * size, size) for cells, size in blocks]) for at in range(width)]
    return columns, np.array(numbers)
