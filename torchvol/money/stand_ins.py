"""Which holdings a model can't be trusted with, and the cautious stand-in that takes its place.

A stand-in has heavy tails and no drift, and it loses when the rest of the book does, so it never counts as a hedge.
"""

import enum
from dataclasses import dataclass

import numpy as np

from torchvol.data.staleness import LONGEST_CLOSURE, MOST_DAYS_CAUGHT_UP, MOST_ZEROS_OF_A_HOLDING, STALE_ZEROS

# Between a stand-in's gain and that of the rest of the book.
CORRELATION = 0.7
# Of the t density of its own shocks.
DEGREES_OF_FREEDOM = 4
# A holding with fewer returns is new.
_FEWEST_RETURNS = 100
# With fewer moves than this to go by, the daily volatility in percent is at least that of a small, new stock.
_FEWEST_MOVES = 20
_UNKNOWN_VOLATILITY = 3.0
_WILD_PEERS = 0.9


def fewest_returns(rows: int, *, is_pooled: bool) -> int:
    """How many returns a holding needs in a window of so many rows, in order not to be new.

    A pooled model has only a scale to learn from a new holding, which takes far fewer. A short window asks for half.
    """
    return max(1, min(_FEWEST_MOVES if is_pooled else _FEWEST_RETURNS, rows // 2))


class Trouble(enum.IntEnum):
    NONE = 0
    NEVER_MOVED = 1
    NEW = 2
    GONE = 3
    STALE = 4
    ZEROS = 5
    NO_FORECAST = 6


@dataclass(frozen=True)
class Histories:
    """What a window of returns says of each asset. Every array is (N,).

    Attributes:
        count: Its returns in the window.
        idle: The rows since its price last moved.
        missing: The rows since it last had a price.
        moves: How many of its returns are not zero.
        volatility: The root mean square of those, over the last year or the last month, whichever is higher.
    """

    trouble: np.ndarray
    count: np.ndarray
    idle: np.ndarray
    missing: np.ndarray
    moves: np.ndarray
    volatility: np.ndarray

    @classmethod
    def of(cls, returns: np.ndarray, *, is_pooled: bool = False) -> "Histories":
        """Judge percent log returns (rows, N), with NaN where there is no price."""
        latest_first = returns[::-1]
        is_there = ~np.isnan(latest_first)
        has_moved = is_there & (latest_first != 0)
        count = is_there.sum(0)
        moves = has_moved.sum(0)
        missing = np.where(count > 0, is_there.argmax(0), 0)
        idle = np.where(moves > 0, has_moved.argmax(0), 0)

        squares = np.where(has_moved, latest_first, 0.0) ** 2
        recency = has_moved.cumsum(0)
        mean_squares = [(squares * (recency <= last)).sum(0) / moves.clip(1, last) for last in MOST_ZEROS_OF_A_HOLDING]
        has_many_zeros = np.zeros(len(count), bool)
        for last, share in MOST_ZEROS_OF_A_HOLDING.items():
            recent = is_there[:last].sum(0)
            has_many_zeros |= recent - has_moved[:last].sum(0) > share * recent
        is_new = count < fewest_returns(len(returns), is_pooled=is_pooled)
        troubles = {
            Trouble.NEVER_MOVED: (moves == 0) & ~is_new,
            Trouble.GONE: missing > LONGEST_CLOSURE,
            Trouble.NEW: is_new,
            Trouble.STALE: idle - missing >= STALE_ZEROS,
            Trouble.ZEROS: has_many_zeros,
        }
        trouble = np.select(list(troubles.values()), [int(kind) for kind in troubles], Trouble.NONE)
        return cls(trouble, count, idle, missing, moves, np.sqrt(np.maximum(*mean_squares)))

    def troubles(self, volatility: np.ndarray) -> np.ndarray:
        """Given the model's (N,) forecasts of volatility, with NaN where it has none."""
        return np.where((self.trouble == Trouble.NONE) & np.isnan(volatility), Trouble.NO_FORECAST, self.trouble)

    def stand_in_volatility(self, volatility: np.ndarray) -> np.ndarray:
        """Each asset's past volatility, but with a short history no less than that of the model's wilder assets."""
        peers = volatility[self.troubles(volatility) == Trouble.NONE]
        wild = np.quantile(peers, _WILD_PEERS) if len(peers) else 0.0
        floor = np.where(self.moves < _FEWEST_RETURNS, wild, 0.0)
        floor = np.where(self.moves < _FEWEST_MOVES, np.maximum(floor, _UNKNOWN_VOLATILITY), floor)
        return np.maximum(self.volatility, floor)

    @property
    def days_in_first_move(self) -> np.ndarray:
        """The next price catches up with all the days on which there was none."""
        gap = np.where(self.idle - self.missing >= STALE_ZEROS, self.idle, self.missing)
        return 1 + gap.clip(max=MOST_DAYS_CAUGHT_UP)
