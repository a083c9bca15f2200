"""The rows of an Excel sheet, as the text that its cells show."""

import datetime
import decimal
import io
import itertools
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl

from torchvol.errors import list_some
from torchvol.io import limits
from torchvol.io.text_files import Row


def workbook_rows(raw: bytes, sheet: str | None) -> Iterator[Row]:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            limits.check_limit(
                "bytes when unpacked", sum(part.file_size for part in archive.infolist()), limits.MOST_BYTES
            )
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError("this is a zip archive or a damaged workbook, not a readable .xlsx file") from error
    if sheet is not None and sheet not in book.sheetnames:
        raise ValueError(f"there is no sheet {sheet!r}, only {list_some(book.sheetnames)}")
    for page in book.worksheets:
        # The size that a sheet declares is often wrong.
        page.reset_dimensions()
    names = [sheet] if sheet else [page.title for page in book.worksheets if _holds_a_table(page)]
    if len(names) > 1:
        raise ValueError(f"the sheets {list_some(names)} all hold numbers; choose one with `sheet`")
    for number, cells in enumerate(book[(names or book.sheetnames)[0]].iter_rows(), 1):
        yield number, [_shown(cell) for cell in cells]


def _holds_a_table(page: Any) -> bool:
    rows = itertools.islice(page.iter_rows(values_only=True), 200)
    return sum(any(value is not None and str(value).lstrip("+-")[:1].isdigit() for value in row) for row in rows) > 2


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int | float) and "%" in cell.number_format.replace('"%"', "").replace("\\%", ""):
        return f"{decimal.Decimal(repr(value)).scaleb(2):f}%"
    return "" if value is None else str(value)
