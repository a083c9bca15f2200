"""Which positions hold on each date, and the checks of what comes with them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchvol.data import Data, label, rows_of
from torchvol.data.timeline import comparable
from torchvol.errors import DataWarning, advice, warn

# Few books have no asset whose daily volatility in percent is above this.
_CALMEST_PERCENT = 0.12


def row_in_force(positions: pd.DataFrame, dates: pd.Index) -> np.ndarray:
    """For each date, the row that holds from its close, or -1 before the first."""
    own, theirs = comparable(positions.index, dates)
    try:
        return own.searchsorted(theirs, "right") - 1
    except (TypeError, ValueError):
        raise ValueError(
            f"the positions have dates like {label(positions.index[0])}, unlike the data's {label(dates[0])}"
        ) from None


def check_loss_levels(levels: Sequence[float] | float) -> None:
    """A book's gains have no use as a risk figure, so a level near 1 is surely a confidence level."""
    for level in np.ravel(levels).tolist():
        if isinstance(level, float) and 0.5 < level < 1:
            raise ValueError(
                f"a level is the chance of a worse loss. For the {100 * level:g}% value at risk, use "
                f"{advice('the level', '--level')} "
                f"{1 - level:.6g}"
            )


def check_percent_returns(returns: pd.DataFrame) -> None:
    """Decimal returns would make every gain and every risk figure a hundred times too small."""
    if returns.std().max() < _CALMEST_PERCENT:
        warn(
            "positions are revalued by percent log returns, and these look like decimals. Use tv.log_returns(prices)",
            DataWarning,
        )


def followed_by(old: Data, new: Data, dates: pd.Index, last_seen: object) -> pd.DataFrame:
    """One table of admitted positions: the old ones before the date `last_seen`, and from then on the new ones."""
    turn = int(rows_of(pd.Index([last_seen]), dates, "data")[0])
    if turn < 0:
        raise ValueError(f"the data lack the row {label(last_seen)}, which was forecast; give the whole table so far")
    tables = [its if isinstance(its, pd.DataFrame) else its.to_frame(dates[0]).T for its in (old, new)]
    old_row, new_row = (row_in_force(table, dates) for table in tables)
    is_new = (np.arange(len(dates)) >= turn) & (new_row >= 0)
    row = np.where(is_new, len(tables[0]) + new_row, old_row)
    changes = np.flatnonzero(np.diff(row, prepend=-1))
    return pd.concat(tables).fillna(0.0).iloc[row[changes]].set_axis(dates[changes])
