"""When a series counts as stale, gone or cash.

A halt, a peg or a stale quote leaves returns of exactly zero, and a closed market or a delisting leaves none at all.
The limits differ because a false alarm costs more in one place than in another, so they stand here side by side.
"""

import numpy as np

# Zeros in a row.
#
# A week of them is too many for holidays and chance. It is enough where doubting a sound series costs little: a holding
# gets a cautious stand-in, the panel's means leave the series out, a jump that follows gets a warning, and a fit that
# has failed blames them.
STALE_ZEROS = 5
# A window with more is left out of a pool. That loses all its rows, so a week's holiday must pass.
MOST_ZEROS_IN_A_ROW_OF_A_POOL = 7
# From here on the user is warned of the data, even if the fit is good. Holidays stored as zeros make shorter runs.
LONG_RUN_OF_ZEROS = 10

# Shares of zeros.
#
# Up to this share they are holidays or chance. Stochastic volatility allows for any more, as a coarse tick gives.
USUAL_ZEROS = 0.05
# From this share on they may be blamed for a fit that has failed.
SUSPECT_ZEROS = 0.1
# Beyond this no continuous density describes a series. The user is warned, a pool leaves the window out, and a regime
# that sinks towards the zeros is an artefact.
MANY_ZEROS = 0.25
# A holding gets a stand-in beyond these shares of its last 250 and last 20 returns. A stand-in is a coarse measure, so
# a thinly traded stock keeps its model for longer, and a short span needs a larger share to rule out chance.
MOST_ZEROS_OF_A_HOLDING = {250: 1 / 3, 20: 0.45}

# Rows without a value.
#
# A lagged regressor keeps its last value over so many, as over its market's holidays.
LONGEST_REGRESSOR_GAP = 5
# An asset is taken to be closed for up to so many, and beyond that to be gone.
LONGEST_CLOSURE = 10
# A holding's next move catches up with the days that it missed, but with no more than a month of them.
MOST_DAYS_CAUGHT_UP = 20

# A holding that never moves is cash if `is_cash_name` says so, or if it has long had one of these prices. Any other is
# a suspended stock.
PRICES_OF_CASH = (1.0, 10.0, 100.0)


def longest_run(mask: np.ndarray) -> tuple[int, int]:
    """The first row and the length of the longest stretch of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    if not len(edges):
        return 0, 0
    first, stop = edges[np.argmax(edges[:, 1] - edges[:, 0])]
    return int(first), int(stop - first)


def is_trading(present: np.ndarray) -> np.ndarray:
    """(T, N): whether an asset has a return on a row, or had one lately. No later row bears on it."""
    row = np.arange(len(present))[:, None]
    return row - np.maximum.accumulate(np.where(present, row, -LONGEST_CLOSURE - 1), 0) <= LONGEST_CLOSURE
