"""Positions by date: which hold when, the checks of what comes with them, and their forecasts in a backtest."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchvol.core import Values
from torchvol.data import Data, label, rows_of
from torchvol.data.amounts import is_cash_name
from torchvol.data.timeline import comparable
from torchvol.errors import DataWarning, advice, list_some, warn
from torchvol.forecasting.options import ForecastOptions
from torchvol.forecasting.tails import tail_names
from torchvol.jobs.family import Arrays
from torchvol.models.dcc.holdings import Holdings, OriginBatch, moments
from torchvol.money.book import Book, Forecast, rows_of_window
from torchvol.money.sampling import Sampling, WeightedGains
from torchvol.money.stand_ins import fewest_returns

# Few books have no asset whose daily volatility in percent is above this.
_CALMEST_PERCENT = 0.12

_PATHS = 2000
_CANDIDATES_PER_PATH = 25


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
    tables = [given if isinstance(given, pd.DataFrame) else given.to_frame(dates[0]).T for given in (old, new)]
    old_row, new_row = (row_in_force(table, dates) for table in tables)
    is_new = (np.arange(len(dates)) >= turn) & (new_row >= 0)
    row = np.where(is_new, len(tables[0]) + new_row, old_row)
    changes = np.flatnonzero(np.diff(row, prepend=-1))
    return pd.concat(tables).fillna(0.0).iloc[row[changes]].set_axis(dates[changes])


@dataclass(frozen=True, eq=False)
class Positions(Holdings):
    """A backtest's holdings in money: `amounts[in_force[t]]` from the close of row t of the `returns` (rows, N).

    Before the first date `in_force` is -1. `window` is the number of rows that say which assets need a stand-in.
    Returns don't show a price of 1, so an asset is cash only if it `is_named_cash`, (N,).
    """

    returns: np.ndarray
    amounts: np.ndarray
    in_force: np.ndarray
    window: int
    is_named_cash: np.ndarray

    @classmethod
    def of(cls, positions: pd.Series | pd.DataFrame, returns: pd.DataFrame, window: int) -> "Positions":
        """Line up admitted positions with the rows on which any asset has a return."""
        in_force = np.zeros(len(returns), int)
        if isinstance(positions, pd.DataFrame):
            in_force = row_in_force(positions, returns.index)
            if in_force[-2:].min() < 0:
                raise ValueError(
                    f"the positions begin at {label(positions.index[0])}, which leaves nothing to forecast: the data "
                    f"end at {label(returns.index[-1])}"
                )
        table = positions if isinstance(positions, pd.DataFrame) else positions.to_frame().T
        unknown = [name for name in table.columns.difference(returns.columns) if table[name].any()]
        if lacking := [label(name) for name in unknown if not is_cash_name(name)]:
            raise ValueError(f"positions name {list_some(lacking)}, which the data lack")
        amounts = table.reindex(columns=returns.columns, fill_value=0.0).to_numpy()
        is_named_cash = np.array([is_cash_name(name) for name in returns.columns], bool)
        held = cls(np.zeros((returns.shape[1], 1)), returns.to_numpy(), amounts, in_force, window, is_named_cash)
        origins = np.arange(window - 1, len(returns) - 1)
        if len(origins) and not held.holds_anything(origins).any():
            raise ValueError("the positions hold nothing but cash")
        is_new = held._in_each_window(held._has_return) < fewest_returns(window, is_pooled=False)
        is_still = (held._held_at(origins) != 0) & (held._stands_still & ~is_new)[origins]
        if len(suspended := returns.columns[is_still.any(0) & ~is_named_cash]):
            warn(
                f"{list_some(list(map(label, suspended)))} did not move for a whole window, and so counts as a "
                "suspended stock. If it is cash, put `cash` in its name",
                DataWarning,
            )
        return held

    @property
    def first_origin(self) -> int:
        return int((self.in_force < 0).sum())

    def _held_at(self, origin: np.ndarray) -> np.ndarray:
        """(origins, N) the money in each asset, from the close of each origin's row."""
        return np.where(self.in_force[origin, None] < 0, 0.0, self.amounts[self.in_force[origin]])

    @functools.cached_property
    def _has_return(self) -> np.ndarray:
        return ~np.isnan(self.returns)

    @functools.cached_property
    def _stands_still(self) -> np.ndarray:
        """(rows, N) whether an asset has not moved in the window that ends on each row."""
        return self._in_each_window(np.nan_to_num(self.returns) != 0) == 0

    def _in_each_window(self, marks: np.ndarray) -> np.ndarray:
        """(rows, N) how many of these (rows, N) marks lie in the window that ends on each row."""
        so_far = marks.cumsum(0)
        return so_far - np.pad(so_far, ((self.window, 0), (0, 0)))[: len(so_far)]

    def holds_anything(self, origin: np.ndarray) -> np.ndarray:
        """Whether anything but cash is held at each origin."""
        return ((self._held_at(origin) != 0) & ~(self.is_named_cash & self._stands_still[origin])).any(-1)

    def _book_at(self, seen: int, forecast: Forecast) -> Book:
        """The book on the night when there were so many rows of returns."""
        positions = self._held_at(np.array([seen - 1]))[0]
        window = self.returns[rows_of_window(self._has_return[:seen, positions != 0], self.window)]
        is_pooled = forecast.scenarios.margins.plan.is_shared
        return Book(positions, window, self.is_named_cash, lambda _: forecast, is_pooled=is_pooled)

    def summed_outcomes(self, origin: np.ndarray, target: np.ndarray, forecasts: Arrays) -> np.ndarray:
        totals = np.nancumsum(self.returns, 0)
        return (self.amounts[self.in_force[origin]] * np.expm1((totals[target] - totals[origin]) / 100)).sum(-1)

    def forecast(self, batch: OriginBatch, options: ForecastOptions) -> Values:
        columns = {name: np.full((options.horizon, len(batch.seen)), np.nan) for name in options.columns}
        weights = np.zeros(batch.members.shape)
        books = {}
        for number in np.flatnonzero(self.holds_anything(batch.seen - 1)).tolist():
            if (forecast := Forecast.of(batch, number)) is None:
                continue
            book = self._book_at(batch.seen[number], forecast)
            for name, values in _tails(book, options).items():
                columns[name][:, number] = values
            weights[number] = book.modelled_weights[forecast.members]
            books[number] = book

        modelled = moments(batch, batch.q.new_tensor(weights)[..., None])
        modelled_variance = modelled.variance[..., 0].cpu().numpy()
        for number, book in books.items():
            columns["mean"][:, number], columns["variance"][:, number] = book.moments(modelled_variance[:, number])
        return Values({name: batch.q.new_tensor(values)[..., None] for name, values in columns.items()})


def _tails(book: Book, options: ForecastOptions) -> dict[str, np.ndarray]:
    """By column, a figure for each step. The first step has paths of its own, so it is the same at any horizon."""
    if not options.levels:
        return {}
    paths = options.paths or _PATHS
    steps: list[WeightedGains] = []
    for horizons in filter(None, [(1,), tuple(range(2, options.horizon + 1))]):
        revalued = book.revalue(Sampling(horizons, 1, paths, _CANDIDATES_PER_PATH * paths, options.seed or 0))
        steps += [WeightedGains.of(revalued.total[horizon - 1], revalued.weights[0]) for horizon in horizons]
    columns: dict[str, np.ndarray] = {}
    for level in options.levels:
        columns.update(zip(tail_names(level), np.transpose([gains.tail(level) for gains in steps]), strict=True))
    return columns
