"""Values that are codes and not measurements."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchvol.data import vocabulary
from torchvol.data.suspicions import is_missing_code
from torchvol.data.vocabulary import word
from torchvol.errors import DataWarning, list_some, warn
from torchvol.reading.numbers import rough_numbers
from torchvol.reading.request import Request

# No price, return or rate is one of these. The milder ones are codes only in a column headed as a return.
_IMPOSSIBLE = (-99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_OF_RETURNS = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)
# Beside the close: the open, high and low.
_ZEROS_OF_A_HALT = 3


def without_letter_codes(cells: pa.Array, heading: str) -> pa.Array:
    """CRSP and SAS write a letter for the reason that a return is missing."""
    if word(heading) not in vocabulary.RETURN or not pa.types.is_string(cells.type):
        return cells
    return pc.if_else(pc.match_substring_regex(cells, r"^\.?[A-Z]$"), None, cells)


def blank_halts(prices: np.ndarray, unread: Sequence[pa.Array], request: Request) -> None:
    """In place. Some vendors write a day of no trading as a quote whose prices and volume are all 0."""
    if prices.shape[1] != 1 or not (prices == 0).any():
        return
    zeros = sum(rough_numbers(cells) == 0 for cells in unread)
    if (is_halt := (prices[:, 0] == 0) & (zeros >= _ZEROS_OF_A_HALT)).any():
        prices[is_halt] = np.nan
        note = f"{is_halt.sum():,} rows whose whole quote is 0 were read as days of no trading"
        request.note(note)
        warn(f"{request.file}: {note}", DataWarning)


def decode(values: np.ndarray, headings: list[str], request: Request) -> None:
    """Of (rows, columns) values, in place: codes for missing become NaN, and a midpoint's minus sign goes."""
    met = set()
    for at in np.flatnonzero(np.fmin.reduce(values) <= 0):
        column = values[:, at]
        heading = word(headings[at])
        coded = np.isin(column, _IMPOSSIBLE)
        if request.kind is None:
            coded &= is_missing_code(column)
        if heading in vocabulary.RETURN:
            coded |= np.isin(column, _OF_RETURNS) & is_missing_code(column, _OF_RETURNS)
        met |= set(column[coded])
        column[coded] = np.nan
        if heading in vocabulary.SIGNED_PRICE:
            request.note(f"a negative {headings[at]} is a midpoint of bid and ask, and 0 is no price")
            column[:] = np.where(column == 0, np.nan, np.abs(column))
    if met:
        note = f"{list_some([f'{code:g}' for code in sorted(met)])} was read as a code for missing"
        request.note(note)
        warn(f"{request.file}: {note}", DataWarning)
