"""Which encoding a text file is in."""

import codecs
import itertools
import re

from torchvol.data import vocabulary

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
_SAMPLE_LINES = 200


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
    sample = b"\n".join(itertools.islice(lines, _SAMPLE_LINES))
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
