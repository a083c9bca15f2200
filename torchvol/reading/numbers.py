"""Numbers as people and spreadsheets write them."""

import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchvol.data.vocabulary import MISSING
from torchvol.errors import argument

_MISSING = pa.array(
    sorted({spelt for mark in MISSING for spelt in (mark, mark.upper(), mark.title())} | {"NaN", "NaT"})
)
_CURRENCY = "[$€£¥]"
_WITNESS_ROWS = 1000
_MULTIPLES = {"K": "e3", "M": "e6", "B": "e9"}


def _pattern(point: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} ']\d{{2,3}})*[{group} ']\d{{3}})"
    return rf"^[+-]?({whole}([{point}]\d*)?|[{point}]\d+)([eE][+-]?\d+)?%?$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_ROUGHLY_A_NUMBER = re.compile(
    rf"[-+−('\s]*{_CURRENCY}?[-\s]*[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?\s*(%|{_CURRENCY}|[KMB])?\)?"
)


def looks_like_number(text: str) -> bool:
    return _ROUGHLY_A_NUMBER.fullmatch(text.strip()) is not None


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def without_missing(cells: pa.Array) -> pa.Array:
    """Trimmed text, with null for every mark of a missing value."""
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(cells, _MISSING), None, cells)


def _tidied(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_normalize(cells, "NFKC")
    for pattern, replacement in (
        (rf"^'|\s*{_CURRENCY}\s*", ""),
        ("^[−–]", "-"),
        (r"^\((.*)\)$", r"-\1"),
        (r"^([^-]+)-$", r"-\1"),
        (r"\s+%$", "%"),
        ("’", "'"),
        *((rf"(\d){letter}$", rf"\1{exponent}") for letter, exponent in _MULTIPLES.items()),
    ):
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return pc.if_else(pc.is_in(pc.utf8_lower(cells), _MISSING), None, cells)


def _plain(cells: pa.Array) -> np.ndarray | None:
    try:
        return pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def rough_numbers(cells: pa.Array) -> np.ndarray:
    """For telling what a column is, without refusing anything: a cell that is no number is NaN."""
    if (plain := _plain(cells)) is not None:
        return plain
    cells = _tidied(cells)
    fits = {mark: pc.match_substring_regex(cells, pattern) for mark, pattern in _PATTERNS.items()}
    mark = max(fits, key=lambda mark: fits[mark].true_count)
    return _digits(pc.if_else(fits[mark], cells, None), mark)


def parse_numbers(
    columns: Sequence[pa.Array], decimal: str | None, place: Callable[[int, int], str], *, commas_likely: bool
) -> np.ndarray:
    """(rows, columns) floats. `place(row, column)` names a cell.

    The decimal mark is settled once for all columns. With `commas_likely`, as in a file with
    semicolons, 1.234 is not taken to be a decimal without evidence.
    """
    values = np.empty((len(columns), len(columns[0])))
    pending = {}
    for at, cells in enumerate(columns):
        plain = _plain(cells)
        values[at] = np.nan if plain is None else plain
        if plain is None:
            pending[at] = _tidied(cells)
    text = [
        at for at, cells in enumerate(columns) if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)
    ]
    if decimal is None:
        decimal = "."
        if pending or commas_likely:
            decimal = _decimal_mark({at: pending.get(at, columns[at]) for at in text}, place, commas_likely)
    for at in text if decimal == "," else pending:
        values[at] = _convert(
            pending.get(at, columns[at]), columns[at], decimal, functools.partial(_in_column, place, at)
        )
    if np.isinf(values).any():
        at, row = np.argwhere(np.isinf(values))[0]
        raise ValueError(f"{place(row, at)}: {columns[at][row].as_py()!r} is infinite")
    return values.T


def decimal_mark_shown(read: Sequence[pa.Array], unread: Sequence[pa.Array]) -> str | None:
    """The mark that only columns which are not read can show, as 0,45% does beside a price of 117.857."""

    def marks_in(columns: Sequence[pa.Array]) -> set[str]:
        texts = [cells.drop_null()[:_WITNESS_ROWS] for cells in columns if pa.types.is_string(cells.type)]
        if not texts:
            return set()
        cells = _tidied(pa.concat_arrays(texts))
        point, comma = (pc.match_substring_regex(cells, pattern) for pattern in _PATTERNS.values())
        votes = {".": pc.and_not(point, comma).true_count, ",": pc.and_not(comma, point).true_count}
        return {mark for mark, count in votes.items() if count}

    marks = marks_in(unread)
    return marks.pop() if len(marks) == 1 and not marks_in(read) else None


def _in_column(place: Callable[[int, int], str], column: int, row: int) -> str:
    return place(row, column)


def _decimal_mark(columns: dict[int, pa.Array], place: Callable[[int, int], str], commas_likely: bool) -> str:
    votes = {".": 0, ",": 0}
    unclear = None
    for at, cells in columns.items():
        point, comma = (pc.match_substring_regex(cells, pattern) for pattern in _PATTERNS.values())
        votes["."] += pc.and_not(point, comma).true_count
        votes[","] += pc.and_not(comma, point).true_count
        either = pc.and_(pc.and_(point, comma), pc.match_substring_regex(cells, "[.,]" if commas_likely else ","))
        if unclear is None and either.true_count:
            row = pc.index(either, True).as_py()
            unclear = f"{place(row, at)}: {cells[row].as_py()!r}"
        if abs(votes["."] - votes[","]) > 1000:
            break
    if unclear and not any(votes.values()):
        raise ValueError(
            f"{unclear} could have a decimal mark or a thousands separator; set {argument('decimal')} to '.' or ','"
        )
    return "," if votes[","] > votes["."] else "."


def _convert(cells: pa.Array, written: pa.Array, decimal: str, place: Callable[[int], str]) -> np.ndarray:
    row = pc.index(pc.match_substring_regex(cells, _PATTERNS[decimal]), False).as_py()
    if row >= 0:
        mark = f" with {decimal!r} as the decimal mark" if looks_like_number(written[row].as_py()) else ""
        raise ValueError(f"{place(row)}: {written[row].as_py()!r} is not a number{mark}")
    percent = pc.ends_with(cells, "%")
    bare = pc.and_not(pc.match_substring_regex(cells, "[1-9]"), percent)
    if percent.true_count and bare.true_count:
        row = pc.index(min(percent, bare, key=lambda mask: mask.true_count), True).as_py()
        raise ValueError(
            f"{place(row)}: {written[row].as_py()!r} is unlike the rest; only some cells have a percent sign"
        )
    return _digits(cells, decimal)


def _digits(cells: pa.Array, decimal: str) -> np.ndarray:
    digits = pc.replace_substring_regex(cells, "[ '%,]" if decimal == "." else "[ '%.]", "")
    return pc.cast(pc.replace_substring(digits, ",", "."), pa.float64()).to_numpy(zero_copy_only=False)
