"""The rows of an Excel sheet, as the text that its cells show."""

import contextlib
import datetime
import decimal
import functools
import io
import itertools
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from torchvol.errors import argument, list_some
from torchvol.reading import limits
from torchvol.reading.containers import unpacked_size
from torchvol.reading.text_files import Row

# For each sheet's name, a function that gives its rows of text.
Sheets = dict[str, Callable[[], Iterator[list[str]]]]
_FEW_NUMBERS = 20


def workbook_rows(form: str, raw: bytes, sheet: str | None) -> Iterator[Row]:
    sheets = _xlsx(raw) if form == "xlsx" else _xls(raw)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"there is no sheet {sheet!r}, only {list_some(sheets)}")
    names = [sheet] if sheet else [name for name, rows in sheets.items() if _holds_a_table(rows())]
    if len(names) > 1:
        names = [name for name in names if not _is_mostly_words(sheets[name]())] or names
    if len(names) > 1:
        raise ValueError(f"the sheets {list_some(names)} all hold numbers; choose one with {argument('sheet')}")
    return enumerate(sheets[next(iter(names or sheets))](), 1)


def _holds_a_table(rows: Iterator[list[str]]) -> bool:
    return sum(any(cell.lstrip("+-")[:1].isdigit() for cell in row) for row in itertools.islice(rows, 200)) > 2


def _is_mostly_words(rows: Iterator[list[str]]) -> bool:
    """A short sheet of contents or notes has a few numbers and dates among its words."""
    filled = [cell for row in itertools.islice(rows, 200) for cell in row if cell.strip()]
    numbers = sum(cell.lstrip("+-")[:1].isdigit() for cell in filled)
    return numbers < _FEW_NUMBERS and 3 * numbers < len(filled)


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    # Both of openpyxl's XML parsers raise a kind of SyntaxError.
    except (zipfile.BadZipFile, zlib.error, EOFError, SyntaxError, LookupError, OSError) as error:
        raise ValueError("this is not a readable .xlsx workbook; save it as one, or as CSV") from error


def _xlsx(raw: bytes) -> Sheets:
    import openpyxl

    with _refusing_damage(), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        limits.check_limit("bytes when unpacked", unpacked_size(archive), limits.MOST_BYTES)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)

    def rows(page: Any) -> Iterator[list[str]]:
        # The size that a sheet declares is often wrong.
        page.reset_dimensions()
        # A sheet is unpacked and parsed only as its rows are read.
        with _refusing_damage():
            for cells in page.iter_rows():
                yield [_shown(cell.value, cell.number_format) for cell in cells]

    return {page.title: functools.partial(rows, page) for page in book.worksheets}


def _xls(raw: bytes) -> Sheets:
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=raw, formatting_info=True, logfile=io.StringIO())
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, struct.error, IndexError, AssertionError) as error:
        raise ValueError(f"this .xls workbook is damaged or protected ({error}); save it as .xlsx or CSV") from error

    def shown(cell: Any) -> str:
        value = cell.value
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(value, book.datemode)
            value = moment.time() if value < 1 else moment
        elif cell.ctype == xlrd.XL_CELL_ERROR:
            value = xlrd.error_text_from_code[value]
        elif cell.ctype == xlrd.XL_CELL_NUMBER and value.is_integer():
            value = int(value)
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _shown(value, style.format_str if style else "")

    def rows(page: Any) -> Iterator[list[str]]:
        return (list(map(shown, cells)) for cells in page.get_rows())

    return {page.name: functools.partial(rows, page) for page in book.sheets()}


def _shown(value: Any, number_format: str) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int | float) and "%" in number_format.replace('"%"', "").replace("\\%", ""):
        return f"{decimal.Decimal(repr(value)).scaleb(2):f}%"
    return "" if value is None else str(value)
