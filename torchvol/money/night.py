"""One night's figures: fit the model to the holdings' prices, revalue the book, and say what stood in for what."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchvol.choices import Backend
from torchvol.core import Values
from torchvol.data import label, log_returns
from torchvol.data.amounts import is_cash_name
from torchvol.data.staleness import PRICES_OF_CASH
from torchvol.errors import DataWarning, EagerFallbackWarning, collected_warnings, warn
from torchvol.forecasting.options import ForecastOptions
from torchvol.models.dcc.dcc import PortfolioModel
from torchvol.models.dcc.fitted import FittedDCC
from torchvol.money import stand_ins
from torchvol.money.book import Book, Forecast, rows_of_window
from torchvol.money.sampling import Sampling, WeightedGains, simulation_errors
from torchvol.money.stand_ins import Trouble
from torchvol.optim.solution import Status
from torchvol.storage.folders import plain_json

_GROUPS = 8
# By default a horizon has as many paths as give this many simulated returns, within these limits.
_RETURNS_TO_SIMULATE = 20_000_000
_FEWEST_PATHS = 4_000
_MOST_PATHS = 24_000
_CANDIDATES_PER_PATH = 16
_FEWEST_CANDIDATES = 600_000
# Where the correlations' search fails, they are constant, with tails of this weight.
_CAUTIOUS_NU = 5.0


@dataclass(frozen=True)
class RiskOptions:
    """The arguments of `tv.risk` that say how the figures are made."""

    model: PortfolioModel
    horizons: tuple[int, ...]
    levels: tuple[float, ...]
    window: int
    shocks: str
    paths: int | None
    seed: int
    device: Any
    backend: Backend

    @property
    def record(self) -> dict[str, Any]:
        named = {name: getattr(self, name) for name in ("horizons", "levels", "window", "shocks", "paths", "seed")}
        return plain_json({"model": repr(self.model), **named})

    def sampling(self, horizon: int, assets: int) -> Sampling:
        paths = self.paths or int(np.clip(_RETURNS_TO_SIMULATE // (assets * horizon), _FEWEST_PATHS, _MOST_PATHS))
        candidates = max(_CANDIDATES_PER_PATH * paths, _FEWEST_CANDIDATES * 10 // max(10, horizon))
        return Sampling((horizon,), _GROUPS, paths // _GROUPS, candidates // _GROUPS, self.seed)


@dataclass(frozen=True)
class Night:
    """The tables of a `Risk`. `priced` has the date of each holding's last price, for those that had one."""

    date: Any
    positions: pd.Series
    priced: pd.Series
    table: pd.DataFrame
    contributions: pd.DataFrame
    notes: pd.DataFrame
    options: dict[str, Any]
    currency: str | None


def work_out(
    prices: pd.DataFrame,
    positions: pd.Series,
    options: RiskOptions,
    notes: Sequence[tuple[Any, str]],
    currency: str | None,
) -> Night:
    """The figures for the days after the last price. `positions` are admitted ones, and `notes` are known already."""
    notes = list(notes)
    positions = positions[positions != 0]
    held_prices = _prices_of(positions.index, prices, options.window, notes)
    returns = _returns(held_prices, notes)
    is_pooled = options.model.margins._dynamics.plan.is_shared
    book = Book(
        positions.to_numpy(),
        returns.to_numpy(),
        _may_be_cash(held_prices, returns, is_pooled),
        lambda can_be_fitted: _forecast(returns, can_be_fitted, options, notes),
        is_pooled=is_pooled,
    )

    rows = []
    parts = []
    for horizon in options.horizons:
        revalued = book.revalue(options.sampling(horizon, max(1, len(positions))))
        gains = WeightedGains.of(revalued.total[-1], revalued.weights.ravel())
        errors = simulation_errors(revalued.total[-1], revalued.weights, options.levels)
        for level, (var_error, es_error) in zip(options.levels, errors, strict=True):
            rows.append((horizon, level, *gains.tail(level), var_error, es_error))
            var, es = gains.contributions(revalued.by_asset, level)
            labels = {"horizon": horizon, "level": level, "asset": positions.index, "position": positions.to_numpy()}
            parts.append(pd.DataFrame(labels | {"var": var, "es": es}))

    priced = pd.Series({name: column.last_valid_index() for name, column in held_prices.items()}, dtype=object).dropna()
    for at, asset in enumerate(positions.index):
        if book.is_cash[at]:
            notes.append((asset, "Cash, which gains nothing."))
        elif note := _note(book, at, priced.get(asset), _nearest(asset, prices.columns)):
            notes.append((asset, note))
        elif (count := book.histories.count[at]) < stand_ins.fewest_returns(len(returns), is_pooled=False):
            notes.append((asset, f"New: it has only {count} daily returns, and the pool's dynamics."))
    return Night(
        prices.index[-1],
        positions,
        priced,
        pd.DataFrame(rows, columns=["horizon", "level", "var", "es", "var_error", "es_error"]),
        pd.concat(parts, ignore_index=True),
        pd.DataFrame(notes, columns=["asset", "note"], dtype=object),
        options.record,
        currency,
    )


def _prices_of(assets: pd.Index, prices: pd.DataFrame, window: int, notes: list[tuple[Any, str]]) -> pd.DataFrame:
    """The holdings' prices on the window's rows, with NaN for any that is not above zero."""
    held = prices.set_axis(prices.columns.to_flat_index(), axis=1).reindex(columns=assets)
    held = held.iloc[rows_of_window((held > 0).to_numpy(), window + 1)]
    for asset in held.columns[(held <= 0).any()]:
        first = label(held.index[held[asset] <= 0][0])
        notes.append((asset, f"Its prices of zero or less, the first at {first}, were taken as missing."))
        warn(f"{label(asset)} has a price of zero or less at {first}, which was taken as missing", DataWarning)
    return held.where(held > 0)


def _returns(prices: pd.DataFrame, notes: list[tuple[Any, str]]) -> pd.DataFrame:
    """What looks like a split or a wrong price gets a note as well as its warning, since no one may be watching."""
    if len(prices) < 2 or prices.empty:
        return pd.DataFrame(np.nan, prices.index[:1], prices.columns)
    with collected_warnings() as issued:
        returns = log_returns(prices)
    for message, category in issued:
        notes.append((None, f"{message[0].upper()}{message[1:]}."))
        warn(message, category)
    return returns


def _may_be_cash(prices: pd.DataFrame, returns: pd.DataFrame, is_pooled: bool) -> np.ndarray:
    """The holdings that are named like cash, or have been priced like it for too long to be new."""
    is_named_cash = np.array([is_cash_name(name) for name in prices.columns], bool)
    is_new = returns.count().to_numpy() < stand_ins.fewest_returns(len(returns), is_pooled=is_pooled)
    return is_named_cash | (prices.max().isin(PRICES_OF_CASH).to_numpy() & ~is_new)


def _forecast(
    returns: pd.DataFrame, can_be_fitted: np.ndarray, options: RiskOptions, notes: list[tuple[Any, str]]
) -> Forecast | None:
    if not can_be_fitted.any():
        return None
    model = options.model
    data = returns.loc[:, can_be_fitted]
    with collected_warnings() as issued:
        margins = model.margins.fit(data, device=options.device, backend=options.backend, progress=False)
    # The notes say what became of each holding that the other warnings are about.
    for message, category in issued:
        if category is EagerFallbackWarning:
            warn(message, category)
    if not margins.converged.any():
        return None
    dcc = FittedDCC.estimate(model._spec, margins._fitted)
    if dcc.status > Status.BOUNDARY:
        constant = dcc.spec.made_constant(torch.full_like(dcc.params, _CAUTIOUS_NU))
        dcc = FittedDCC.at(dcc.spec, dcc.margins, constant, Status.BOUNDARY.value)
        notes.append((None, "The search for the correlations' dynamics failed, so constant correlations were used."))

    asked = ForecastOptions(max(options.horizons), shocks=options.shocks)
    assets = dcc.correlations.margins.forecast(dcc.last_origin(Values()), asked)
    forecast = Forecast.of(dcc.at_last_origin(assets, Values(), asked), 0)
    assert forecast is not None
    if options.shocks == "empirical" and forecast.scenarios.pool is None:
        notes.append(
            (None, "Too few days have a price for every holding to draw from, so the model's own shocks were used.")
        )
    return replace(forecast, members=np.flatnonzero(can_be_fitted)[forecast.members])


def _nearest(asset: object, columns: pd.Index) -> str | None:
    """None if the prices have the asset. Otherwise a hint at a misspelling, which may be empty."""
    if asset in columns:
        return None
    alike = difflib.get_close_matches(label(asset), [label(name) for name in columns], 1, 0.7)
    return f" (the nearest name is {alike[0]})" if alike else ""


def _note(book: Book, at: int, priced: object, hint: str | None) -> str:
    histories = book.histories
    days = histories.days_in_first_move[at]
    catching_up = f" Its next move is taken to be that of {days} days." if days > 1 else ""
    if not book.is_stand_in[at]:
        return f"Stale: it has had no price since {label(priced)}.{catching_up}" if catching_up else ""
    causes = {
        Trouble.NEVER_MOVED: "Stale: its price has never moved",
        Trouble.NEW: f"New: it has only {histories.count[at]} daily returns",
        Trouble.GONE: f"Gone: it has had no price since {label(priced)}",
        Trouble.STALE: f"Stale: its price has not moved for {histories.idle[at]} days",
        Trouble.ZEROS: "Thinly traded: too many of its returns are zeros",
        Trouble.NO_FORECAST: "The model could not be fitted to it",
    }
    cause = causes[book.troubles[at]]
    if priced is None:
        cause = "New or gone: it has no price" + (" in the window" if hint is None else f" at all{hint}")
    return (
        f"{cause}. Its stand-in moves {book.volatility[at]:.1f}% a day, and loses when the rest of the book does, with "
        f"a correlation of {stand_ins.CORRELATION}.{catching_up}"
    )
