"""What one row of the data is called, so that results can speak of days or months."""

import pandas as pd

from torchvol.data.timeline import as_dates
from torchvol.data.wording import plural

# Where the rows have no dates, or no usual spacing.
STEP = "step"
# The least and most calendar days from one row to the next, on average. Trading days skip weekends and holidays.
_SPACINGS = {"day": (0.95, 1.7), "week": (6.3, 7.7), "month": (27, 34), "quarter": (82, 100), "year": (330, 400)}
_ROWS_LOOKED_AT = 200


def period_of_spacing(spacing: pd.Timedelta) -> str:
    days = spacing / pd.Timedelta(days=1)
    return next((name for name, (least, most) in _SPACINGS.items() if least <= days <= most), STEP)


def period_of(index: pd.Index) -> str:
    """One of "day", "week", "month", "quarter" and "year", or else "step"."""
    dates = as_dates(index[-_ROWS_LOOKED_AT:])
    if dates is None or len(dates) < 2:
        return STEP
    return period_of_spacing((dates[1:] - dates[:-1]).median())


def length_in_words(index: pd.Index) -> str:
    """Such as "1,256 days", or "1,256 observations" where the rows have no name of their own."""
    period = period_of(index)
    return plural(len(index), "observation" if period == STEP else period)
