"""Tells a quote from its numbers, in any language: high and low bracket the open and the close."""

import itertools

import numpy as np

MOST_FIELDS = 40
_FEWEST_ROWS = 3
# Real quotes have a few rows that break the bracket.
_BRACKETED = 0.95
# A bar's range is at most this share of the price, and this many times the move from one bar to the next.
_WIDEST_SHARE = 0.4
_WIDEST_MOVES = 8


def closing_candidates(values: np.ndarray) -> list[int]:
    """The columns that could be the close, of rows in time order: none if it is no quote, one if it is clear."""
    bracket = _bracket(values)
    if bracket is None:
        return []
    high, low, inside = bracket
    # A bar opens near the close before it, but closes far from the open before it.
    gaps = {pair: _typical(values[1:, pair[0]] - values[:-1, pair[1]]) for pair in itertools.permutations(inside, 2)}
    if not gaps:
        return [high, low, *inside]
    opening, close = min(gaps, key=lambda pair: gaps[pair])
    if len(values) < 10 or gaps[opening, close] > 0.7 * gaps[close, opening]:
        if low != high + 1 or not {high - 1, low + 1} <= set(inside):
            return inside
        close = low + 1
    return [close, *_adjusted_twins(values, close, {high, low, *inside})]


def _typical(differences: np.ndarray) -> float:
    sizes = np.abs(differences[~np.isnan(differences)])
    return float(np.minimum(sizes, np.quantile(sizes, 0.9)).mean()) if len(sizes) else np.inf


def _bracket(values: np.ndarray) -> tuple[int, int, list[int]] | None:
    """The high, the low, and the distinct columns that wander between them."""
    found = []
    for high, low in itertools.permutations(range(values.shape[1]), 2):
        rows = values[~np.isnan(values[:, high] + values[:, low])]
        span = rows[:, high] - rows[:, low]
        if (span > 0).sum() < _FEWEST_ROWS or np.mean(span >= 0) < _BRACKETED:
            continue
        # Series that are merely ordered, such as yields or stocks at different prices, lie far apart for their moves.
        widest = min(_WIDEST_SHARE * _typical(rows[:, high]), _WIDEST_MOVES * _typical(np.diff(rows[:, high])))
        if _typical(span) > widest:
            continue
        places = ((rows - rows[:, [low]])[span > 0] / span[span > 0, None]).T
        within = np.mean((places >= 0) & (places <= 1), 1) >= _BRACKETED
        distinct = np.unique(np.nan_to_num(places), axis=0, return_index=True)[1]
        inside = [at for at in sorted(distinct.tolist()) if within[at] and at not in (high, low)]
        if _wander(places[inside]):
            found.append((high, low, inside))
    return max(found, key=lambda bracket: len(bracket[2]), default=None)


def _wander(places: np.ndarray) -> bool:
    """Whether (columns, rows) places within the bracket change order, or for one column, cover much of it.

    Where a bar closes within its range says nothing of the next bar. A yield keeps its place among its neighbours.
    """
    places = places[:, ~np.isnan(places).any(0)]
    if not places.size or (places.shape[1] >= 30 and (np.mean(np.diff(places) ** 2, 1) < 0.9 * places.var(1)).any()):
        return False
    if len(places) == 1:
        return places.size >= 20 and bool(np.ptp(np.quantile(places, [0.1, 0.9])) > 0.55)
    above = np.mean(places[:, None] > places, -1)
    return bool((np.minimum(above, above.T) > 0.15).any())


def _adjusted_twins(values: np.ndarray, close: int, taken: set[int]) -> list[int]:
    """Columns whose ratio to the close hardly ever changes, but is not 1: an adjusted close."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.log(values / values[:, [close]]).T
        usual = _typical(np.diff(np.log(values[:, close])))
        return [
            at
            for at, ratio in enumerate(ratios)
            if at not in taken and _typical(np.diff(ratio)) < usual / 10 and np.nanmax(np.abs(ratio)) > 0
        ]
