"""`risk`: tonight's value at risk and expected shortfall of a book, in money."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchvol.base.model import AnyModel
from torchvol.choices import Backend, Shocks
from torchvol.data import Data, as_dates, as_frame, label
from torchvol.data.amounts import admit_positions, is_cash_name
from torchvol.engine.backend import BACKENDS
from torchvol.errors import DataWarning, argument, check_choice, check_count, list_some, warn
from torchvol.forecasting.options import ForecastOptions, warn_of_unreliable_tails
from torchvol.models.dcc.dcc import DCC, as_portfolio_model
from torchvol.models.garch.garch import GJR
from torchvol.money.ledger import Ledger
from torchvol.money.night import Night, RiskOptions, work_out
from torchvol.money.positions import check_loss_levels, row_in_force
from torchvol.money.result import Risk

# Chosen by its breach rates on real books; see docs/quality.md.
DEFAULT_MODEL = DCC(GJR(dist="t", mean="zero"), dist="t")
_LONGEST_HORIZON = 260
_SHORTEST_WINDOW = 50


def risk(
    prices: Data,
    positions: Data,
    *,
    model: AnyModel | None = None,
    horizons: Sequence[int] = (1, 10),
    levels: Sequence[float] = (0.01, 0.025),
    window: int = 1000,
    shocks: Shocks = "model",
    paths: int | None = None,
    seed: int | None = 0,
    state: str | os.PathLike[str] | None = None,
    amend: bool = False,
    device: str | torch.device | None = None,
    backend: Backend = "auto",
) -> Risk:
    """The value at risk and expected shortfall of a book over the days after the last price.

    Each position is revalued along simulated paths: m in an asset whose percent log returns add up to R gains
    m (e^(R/100) - 1). A holding that is new, stale or gone gets a cautious stand-in, and a note.

    Args:
        prices: Daily closes (date, asset), adjusted for splits and dividends, in the currency of the positions.
        positions: Money by asset, negative for a short: a Series or dict, or a table (date, asset) whose row holds
            from that date's close until the next row. `tv.read_positions` gives one from a broker's file.
        model: A `DCC` or `CCC`. A model of one series becomes the margins of a DCC. By default,
            `DCC(GJR(dist="t", mean="zero"), dist="t")`.
        horizons: In days.
        levels: The chances of a worse loss: 0.01 gives the 99% figures.
        window: How many of the last returns the model is fitted to.
        shocks: "empirical" draws past days' standardized residuals in place of the model's density.
        paths: For each horizon. By default from 4,000 for a large book to 24,000, most of them in the tail.
        seed: Of the simulation. One seed for all nights keeps its noise out of the changes between them.
        state: A folder for the ledger. It records each night's positions and figures, and later their outcome.
            Nights that were missed are caught up, and a night that is there already is not recorded again.
        amend: Record tonight again, as with corrected positions. The earlier version stays in the ledger.
        device, backend: As in `Model.fit`.

    Returns:
        A `Risk`, in the money of the positions. A loss is negative.

    Example:
        >>> result = tv.risk(tv.datasets.load("stocks"), {"KO": 600_000, "JPM": 400_000}, levels=[0.01])
        >>> (result.table.set_index("horizon")["var"] / 1e4).round(1).to_dict()
        {1: -2.5, 10: -8.7}
    """
    check_choice("backend", backend, BACKENDS)
    check_choice("amend", amend, (True, False))
    check_count("window", window, _SHORTEST_WINDOW)
    horizons = np.ravel(horizons).tolist()
    for horizon in horizons:
        check_count("each horizon", horizon, 1, _LONGEST_HORIZON)
    check_loss_levels(levels)
    asked = ForecastOptions.checked(max(horizons, default=1), levels, paths, seed, shocks)
    if not horizons or not asked.levels:
        raise ValueError("give at least one horizon and one level")
    if amend and state is None:
        raise ValueError(f"amend is for a night in a ledger; give {argument('state')}")
    chosen = DEFAULT_MODEL if model is None else as_portfolio_model(model)
    options = RiskOptions(
        chosen,
        tuple(sorted(set(map(int, horizons)))),
        asked.levels,
        window,
        shocks,
        paths,
        asked.seed or 0,
        device,
        backend,
    )
    warn_of_unreliable_tails(chosen.margins._dynamics, replace(asked, paths=10**9), window)

    table = as_frame(prices, "prices").dropna(how="all")
    if table.empty:
        raise ValueError("the prices hold no number")
    nights = _Nights(table if state is None else _dated(table), positions, options)
    if state is None:
        return Risk(nights.tonight())
    with Ledger.opened(Path(state), to_write=True) as ledger:
        return Risk._from_ledger(ledger, nights.recorded_in(ledger, amend=amend))


def _dated(prices: pd.DataFrame) -> pd.DataFrame:
    if (dates := as_dates(prices.index)) is None:
        raise ValueError(f"a ledger needs prices with dates, unlike {label(prices.index[-1])}")
    return prices.set_axis(dates.tz_localize(None))


class _Nights:
    """Tonight, and any nights before it that a ledger lacks."""

    def __init__(self, prices: pd.DataFrame, positions: Data, options: RiskOptions) -> None:
        self.prices = prices
        self.options = options
        self.date = prices.index[-1]
        self.given = admit_positions(positions, prices.columns.to_flat_index())
        # What `read_positions` had to say.
        self.about = getattr(positions, "attrs", {})
        held = self._given_for(self.date)
        if held is None:
            raise ValueError(
                f"the positions begin at {label(self.given.index[0])}, after the last price at {label(self.date)}"
            )
        self.positions = held
        securities = [name for name in held.index[held != 0] if name in prices.columns or not is_cash_name(name)]
        unpriced = [label(name) for name in securities if name not in prices.columns]
        if unpriced and len(unpriced) == len(securities):
            raise ValueError(
                f"the prices have none of the holdings, such as {list_some(unpriced, 3)}. Their columns are "
                f"{list_some(list(map(label, prices.columns)))}"
            )
        if unpriced:
            warn(f"the prices lack {list_some(unpriced)}, so a stand-in takes the place of each", DataWarning)
        if len(prices) < _SHORTEST_WINDOW:
            warn(f"the prices have only {len(prices)} days, which tell little of the risk", DataWarning)

    def _given_for(self, date: object) -> pd.Series | None:
        """Positions without dates are tonight's."""
        if isinstance(self.given, pd.Series):
            return self.given if date == self.date else None
        row = row_in_force(self.given, pd.Index([date]))[0]
        return self.given.iloc[row].rename("position") if row >= 0 else None

    def tonight(self) -> Night:
        return work_out(
            self.prices, self.positions, self.options, self.about.get("notes", ()), self.about.get("currency")
        )

    def recorded_in(self, ledger: Ledger, *, amend: bool) -> Night:
        while True:
            with ledger.transaction():
                dates = ledger.dates()
                if len(dates) and dates[-1] >= self.date:
                    return self._again(ledger, dates, amend=amend)
                first_new = self.prices.index.searchsorted(dates[-1], "right") if len(dates) else len(self.prices) - 1
                prices = self.prices.iloc[: first_new + 1]
                is_tonight = len(prices) == len(self.prices)
                night = self.tonight() if is_tonight else self._missed(prices, ledger.night(dates[-1]))
                ledger.add(night)
                ledger.settle(prices)
            if is_tonight:
                return night

    def _missed(self, prices: pd.DataFrame, before: Night) -> Night:
        note = "This night was missed, and was worked out later."
        held = self._given_for(prices.index[-1])
        if held is None:
            held = admit_positions(before.positions, prices.columns) if len(before.positions) else before.positions
            note += " Its positions are those of the night before."
        return work_out(prices, held, self.options, [(None, note)], before.currency)

    def _again(self, ledger: Ledger, dates: pd.DatetimeIndex, *, amend: bool) -> Night:
        """The night for prices that end no later than the ledger does."""
        is_latest = dates[-1] == self.date
        if not is_latest:
            older = f"the prices end at {label(self.date)}, and the ledger at {label(dates[-1])}"
            if amend:
                raise ValueError(f"{older}; only its last night can be amended")
            warn(f"{older}, so nothing was recorded", DataWarning)
        if amend:
            night = self.tonight()
            ledger.add(night)
            return night
        if self.date in dates:
            recorded = ledger.night(self.date)
            held = {label(asset): amount for asset, amount in self.positions.items() if amount}
            if recorded.options == self.options.record and recorded.positions.to_dict() == held:
                return recorded
            if is_latest:
                warn(
                    f"the ledger keeps its night of {label(self.date)}, which has other positions or options than "
                    f"these. To record these in its place, set {argument('amend')}",
                    DataWarning,
                )
        return self.tonight()


def last_night_in(folder: Path) -> Risk:
    with Ledger.opened(folder, to_write=False) as ledger:
        dates = ledger.dates()
        if dates.empty:
            raise ValueError(f"the ledger in {folder} has no night yet")
        return Risk._from_ledger(ledger, ledger.night(dates[-1]))
