"""Pairs of series that have too few rows in common for a correlation of their own."""

import numpy as np
import pandas as pd

from torchvol.data import label
from torchvol.models.dcc.target import FEWEST_SHARED


def unshared_rows(present: np.ndarray, series: pd.Index) -> list[str]:
    """A warning, if there is such a pair among those that trade at the same time. `present` is (rows, series)."""
    if present.all():
        return []
    first = present.argmax(0)
    last = len(present) - 1 - present[::-1].argmax(0)
    has_rows = present.sum(0) > 0
    is_concurrent = (first[:, None] <= last) & (last[:, None] >= first) & has_rows[:, None] & has_rows
    ones = present.astype(np.float32)
    shared = ones.T @ ones
    pairs = np.argwhere(np.triu(is_concurrent & (shared < FEWEST_SHARED), 1))
    if not len(pairs):
        return []
    one, other = pairs[0]
    note = (
        f"{label(series[one])} and {label(series[other])} share only {shared[one, other]:.0f} dates, so their "
        "correlation is not estimated: it is the average of the other pairs', or 0 if there are none"
    )
    if len(pairs) > 1:
        note += f". So it is for {len(pairs) - 1:,} more pairs"
    if min(shared[one, one], shared[other, other]) >= FEWEST_SHARED:
        note += ". If these are daily data stamped at different times or in different zones, index both by date"
    return [note]
