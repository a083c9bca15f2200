"""Files that hold more than one table: one under another, or side by side with dates of their own."""

import collections
import itertools
import re
from collections.abc import Iterator, Sequence

from torchvol.data import vocabulary
from torchvol.data.dates import looks_like_date
from torchvol.data.vocabulary import word
from torchvol.errors import DataWarning, argument, list_some, warn
from torchvol.reading.numbers import is_missing, looks_like_number
from torchvol.reading.request import Request
from torchvol.reading.text_files import Row

_HEAD_ROWS = 60
_HEAD_CELLS = 8


def _is_value(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_date(cell)


def _is_record(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells[:_HEAD_CELLS] if not is_missing(cell)]
    return len(cells) > 1 and 2 * sum(map(_is_value, filled)) > len(filled)


def _text(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _is_gap(cells: Sequence[str]) -> bool:
    """A blank row or a title."""
    if len(cells) > 1 and cells[0].strip() and cells[1].strip():
        return False
    text = _text(cells)
    return not text or (len(text) == 1 and bool(cells[0].strip()) and not _is_value(text[0]))


class _Stack:
    """Tells where a new table begins: at a header after a gap, unless the same table just goes on under it."""

    def __init__(self, rows: Iterator[Row]) -> None:
        self._rows = rows
        self._ahead = list[Row]()
        self.has_more = True

    def _next(self) -> Iterator[Row]:
        while row := self._ahead.pop(0) if self._ahead else next(self._rows, None):
            yield row

    def _peek(self, count: int) -> list[list[str]]:
        self._ahead += itertools.islice(self._rows, max(0, count - len(self._ahead)))
        return [cells for _, cells in self._ahead[:count]]

    def title(self) -> str:
        """Of the next table: the line of text just above its header."""
        above = itertools.takewhile(lambda cells: not (cells and _is_value(cells[0])), self._peek(_HEAD_ROWS))
        pairs = [(one, other) for one, other in itertools.pairwise(above) if _is_gap(one) and not _is_gap(other)]
        return " ".join(_text(pairs[-1][0])) if pairs else ""

    def table(self) -> Iterator[Row]:
        head = self._peek(_HEAD_ROWS)
        gap = list[Row]()
        self.has_more = False
        at = next((at for at, cells in enumerate(head) if _is_dated_record(cells)), None)
        rows = self._next()
        yield from itertools.islice(rows, None if at is None else at + 1)
        for row in rows:
            if _is_gap(row[1]):
                gap.append(row)
                continue
            if gap and at is not None and _begins_another(row[1], self._peek(4), head[:at], head[at]):
                self._ahead = [*gap, row, *self._ahead]
                self.has_more = True
                return
            yield from gap
            yield row
            gap.clear()
        yield from gap


def _is_dated_record(cells: Sequence[str]) -> bool:
    return _is_record(cells) and _is_value(cells[0])


def _begins_another(header: list[str], below: list[list[str]], above: list[list[str]], first: list[str]) -> bool:
    """`above` and `first` are the rows over the present table, and its first record."""
    record = next(filter(_is_dated_record, below), None)
    if record is None or _is_value(header[0]):
        return False
    if _text(header) not in map(_text, above):
        # A record with a spoilt date must be refused, and not taken for a header.
        return word(header[0]) in vocabulary.DATE or not all(_is_value(cell) or is_missing(cell) for cell in header[1:])
    old = first[0].strip()
    new = record[0].strip()
    starts_again = old == new and not vocabulary.KEY & set(map(word, header))
    return starts_again or (old.isdigit() and new.isdigit() and len(old) > 5 and len(old) != len(new))


def chosen_table(rows: Iterator[Row], request: Request) -> Iterator[Row]:
    """The rows of the table asked for, by default the first. The others are named once all have been seen."""
    stack = _Stack(rows)
    wanted = request.table
    titles = list[str]()
    chosen = 0
    while stack.has_more:
        titles.append(stack.title())
        is_numbered = wanted is None or str(wanted).isdigit()
        matches = int(wanted or 1) == len(titles) if is_numbered else word(wanted) in word(titles[-1])
        if matches and not chosen:
            chosen = len(titles)
            yield from stack.table()
        else:
            collections.deque(stack.table(), 0)
    listed = list_some([f"{number} ({title or 'untitled'})" for number, title in enumerate(titles, 1)], 12)
    if not chosen or wanted in (0, "0"):
        raise ValueError(f"there is no table {wanted!r} for {argument('table')}, only {listed}")
    if len(titles) > 1:
        request.note(f"table {chosen} of these: {listed}")
    if len(titles) > 1 and wanted is None:
        warn(
            f"{request.file} holds {len(titles)} tables, and the first was read; {argument('table')} chooses "
            f"among {listed}",
            DataWarning,
        )


def side_by_side(rows: Iterator[Row]) -> list[tuple[str, Iterator[Row]]]:
    """Each block that begins with a column of dates, with the name above it. Most files are one block."""
    head = list(itertools.islice(rows, _HEAD_ROWS))
    at = next(
        (at for at, (_, cells) in enumerate(head[:-1]) if any(map(looks_like_date, cells[:2])) and _is_record(cells)),
        None,
    )
    starts = [] if at is None else _block_starts(head[at][1], head[at - 1][1] if at else [])
    if len(starts) < 2:
        return [("", itertools.chain(head, rows))]
    whole = [*head, *rows]
    spans = list(map(slice, starts, [*starts[1:], None]))
    # The blocks' names are in a row that has one for each, all different.
    above = ([_text(cells[span]) for span in spans] for _, cells in whole[:at])
    named = [row for row in above if {len(text) for text in row} == {1} and len({text[0] for text in row}) == len(row)]
    titles = [text[0] for text in named[0]] if named else [""] * len(spans)
    return [(title, iter([(n, cells[span]) for n, cells in whole])) for title, span in zip(titles, spans, strict=True)]


def _block_starts(record: Sequence[str], header: Sequence[str]) -> list[int]:
    """The columns of dates, if each has values after it, and all have one heading or a blank column before them."""
    starts = [at for at, cell in enumerate(record) if not cell.strip().isdigit() and looks_like_date(cell)]
    if not starts or _text(record[: starts[0]]) or any(at + 1 in (*starts, len(record)) for at in starts):
        return []
    header = [*header, *[""] * len(record)]
    is_apart = all(not record[at - 1].strip() and not header[at - 1].strip() for at in starts[1:])
    is_alike = len({re.sub(r"\d", "", word(header[at])) for at in starts}) == 1
    only_names_above = not any(header[at + 1].strip() for at in starts)
    return starts if is_apart or is_alike or only_names_above else []
