"""Tells a file's format from its content, and gives its tables. The libraries for each load only when it is met."""

import importlib
import re
from collections.abc import Iterator

from torchvol.data import vocabulary
from torchvol.errors import DataWarning, argument, warn
from torchvol.reading import text_files
from torchvol.reading.arrangement import chosen_table, side_by_side
from torchvol.reading.layout import Table, find_table
from torchvol.reading.request import Request
from torchvol.reading.text_files import Row

# How a file begins, and the function that reads it. Typed files give a DataFrame, and workbooks their rows.
_TYPED = {
    "parquet": rb"PAR1",
    "feather": rb"ARROW1|FEA1",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "json": rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*(\[[\s\0]*[\[{\]]|\{[\s\0]*["}])',
}
_WORKBOOKS = {"xlsx": rb"PK\x03\x04", "xls": rb"\xd0\xcf\x11\xe0"}


def _form_of(raw: bytes) -> str | None:
    return next((name for name, start in (_TYPED | _WORKBOOKS).items() if re.match(start, raw)), None)


def rows_in(raw: bytes, request: Request) -> tuple[Iterator[Row], str, str]:
    """The rows of a text file or workbook, with any delimiter, and any encoding that had to be guessed."""
    if (form := _form_of(raw)) in _TYPED:
        raise ValueError(f"this must be a text file or a workbook, not {form}")
    if form is not None:
        request.note(f"format: {form}")
        return importlib.import_module("torchvol.reading.workbooks").workbook_rows(form, raw, request.sheet), "", ""
    encoding, is_guess = (request.encoding, False) if request.encoding else text_files.detect(raw)
    delimiter = request.delimiter or text_files.detect_delimiter(raw, encoding)
    request.note(f"format: text in {encoding}, with {delimiter!r} between cells")
    return text_files.text_rows(raw, encoding, delimiter), delimiter, encoding if is_guess else ""


def tables_in(raw: bytes, request: Request) -> list[Table]:
    """One table, or several that stand side by side with dates of their own."""
    if (form := _form_of(raw)) in _TYPED:
        request.note(f"format: {form}")
        return [importlib.import_module("torchvol.reading.typed_files").typed_table(form, raw, request.date_column)]
    rows, delimiter, guessed = rows_in(raw, request)
    tables = _laid_out(rows, request)
    for table in tables:
        table.commas_likely = delimiter == ";"
    if guessed and (doubtful := next((text for table in tables for text in _names(table) if not text.isascii()), None)):
        warn(
            f"{request.file} is not UTF-8 and was read as {guessed}; if {doubtful!r} looks wrong, set "
            f"{argument('encoding')}",
            DataWarning,
        )
    return tables


def _names(table: Table) -> Iterator[str]:
    yield from (*table.names, *table.groups, table.title)
    for name, cells in zip(table.names, table.columns, strict=True):
        yield from cells.unique().drop_null().to_pylist() if vocabulary.word(name) in vocabulary.KEY else ()


def _laid_out(rows: Iterator[Row], request: Request) -> list[Table]:
    rows = chosen_table(rows, request)
    blocks = [("", rows)] if request.date_column else side_by_side(rows)
    return [find_table(block, request.date_column, title) for title, block in blocks]
