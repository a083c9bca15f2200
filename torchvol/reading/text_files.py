"""A delimited text file: which encoding it is in, and its rows, with whatever delimiter."""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator

from torchvol.data import vocabulary
from torchvol.errors import argument

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Those that spreadsheets and vendors write. A header's few words can't tell apart all that exist.
_EAST_ASIAN = ("cp932", "euc_jp", "gb18030", "cp949", "big5")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "iso8859-2", "koi8-r")
_LINES_FOR_THE_ENCODING = 200

# A row's line number in the file, and its cells.
Row = tuple[int, list[str]]

_LINES_FOR_THE_DELIMITER = 400


def detect(raw: bytes) -> tuple[str, bool]:
    """The encoding, and whether it is only a guess."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name, False
    head = raw[:4096]
    for zeros, name in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return name, False
    if b"\0" in head:
        raise ValueError("this is not a text, Excel, Parquet, Feather or Stata file")
    if raw.isascii() or _decoded(raw, "utf-8") is not None:
        return "utf-8", False
    lines = (line.rstrip() for line in itertools.filterfalse(bytes.isascii, raw.splitlines()))
    sample = b"\n".join(itertools.islice(lines, _LINES_FOR_THE_ENCODING))
    for name in _EAST_ASIAN:
        cells = re.split(r"[,;|\t\n]", _decoded(sample, name) or "")
        if any(
            not cell.isascii() and not word.isascii() and word in vocabulary.HEADINGS
            for cell in cells
            for word in [vocabulary.word(cell)]
        ):
            return name, False
    return _likeliest(sample), True


def _likeliest(sample: bytes) -> str:
    import chardet  # It takes a third of a second to load its models.

    for found in chardet.detect_all(sample, ignore_threshold=True):
        name = codecs.lookup(found["encoding"] or "ascii").name
        name = {"shift_jis": "cp932", "gb2312": "gb18030", "euc_kr": "cp949"}.get(name, name)
        text = _decoded(sample, name)
        if text is not None and name in _EAST_ASIAN:
            # Western accents can pass for single characters, but hardly ever for two in a row.
            if re.search(r"[^\0-\x7f]{2}|\d[^\0-\x7f]", text):
                return name
        elif text is not None and name in _CODE_PAGES:
            western = _decoded(sample, "cp1252")
            # Accented Latin code pages are too alike for a few words, so the commonest wins if it spells words too.
            is_spelt = western is not None and not re.search(
                r"[a-z][\xa1-\xbf]|[\xa1-\xbf][a-z]|[^\0-\x7f]{3}", western
            )
            return "cp1252" if western == text or (is_spelt and name in ("cp1250", "iso8859-2", "cp1254")) else name
    return "cp1252"


def _decoded(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return None


def _lines(raw: bytes, encoding: str) -> Iterator[str]:
    try:
        for line in io.TextIOWrapper(io.BytesIO(raw), encoding, newline=""):
            yield line.lstrip("\ufeff").removesuffix("\x1a")
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"the text can't be read as {encoding} ({error}); set {argument('encoding')}") from error


def detect_delimiter(raw: bytes, encoding: str) -> str:
    """The one that cuts most lines with a digit into the same number of cells. Commas yield to the others."""
    lines = list(itertools.islice(_lines(raw, encoding), _LINES_FOR_THE_DELIMITER))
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
