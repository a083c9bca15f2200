"""The rows of a delimited text file, with whatever delimiter."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator

from torchvol.errors import argument

# A row's line number in the file, and its cells.
Row = tuple[int, list[str]]

_SAMPLE_LINES = 400


def _lines(raw: bytes, encoding: str) -> Iterator[str]:
    try:
        for line in io.TextIOWrapper(io.BytesIO(raw), encoding, newline=""):
            yield line.lstrip("\ufeff").removesuffix("\x1a")
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"the text can't be read as {encoding} ({error}); set {argument('encoding')}") from error


def detect_delimiter(raw: bytes, encoding: str) -> str:
    """The one that cuts most lines with a digit into the same number of cells. Commas yield to the others."""
    lines = list(itertools.islice(_lines(raw, encoding), _SAMPLE_LINES))
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[0], re.IGNORECASE)):
        return declared[1]
    lines = [line for line in lines if re.search(r"\d", line)] or lines
    for delimiter in "\t;|":
        if sum(delimiter in re.sub(r'"[^"]*"', "", line) for line in lines) > len(lines) / 2:
            return delimiter
    widths = collections.Counter(len(line.split()) for line in lines)
    numbers_only = all(re.fullmatch(r"[-+\d.eE/\s]+", line) for line in lines[len(lines) // 2 :])
    return " " if numbers_only and widths and widths.most_common(1)[0][0] > 1 else ","


def text_rows(raw: bytes, encoding: str, delimiter: str) -> Iterator[Row]:
    lines = _lines(raw, encoding)
    reader = csv.reader(
        (line.strip() for line in lines) if delimiter == " " else lines,
        delimiter=delimiter,
        skipinitialspace=delimiter != "\t",
    )
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line + 20:
                raise csv.Error("a quotation mark is never closed")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {line} can't be split into cells: {error}") from error
