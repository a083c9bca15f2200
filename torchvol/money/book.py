"""A book of positions at one origin, revalued along simulated paths.

A position of m in an asset whose percent log returns add up to R gains m (e^(R/100) - 1).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.models.dcc.holdings import OriginBatch
from torchvol.models.dcc.scenarios import GivenDraws, Scenarios, correlated_shocks, direction_of
from torchvol.money import stand_ins
from torchvol.money.sampling import Draws, Sampling, empirical_draws, model_draws
from torchvol.money.stand_ins import Histories, Trouble

# Under t shocks e^R has no mean, so a short's shortfall needs limits. A price at most doubles in a day and rises
# fivefold in all, unless that is within so many of its own standard deviations.
_MOST_IN_A_DAY = 100 * math.log(2)
_MOST_IN_ALL = 100 * math.log(5)
_MOST_DEVIATIONS = 6


@dataclass(frozen=True)
class Forecast:
    """A correlation model's forecast from the origin.

    Attributes:
        members: (n,) which of the book's N assets it has.
        mean, variance: (horizon, n) of their percent log returns, NaN where it has none.
        scenarios: Their joint paths over that horizon.
    """

    members: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    scenarios: Scenarios

    @classmethod
    def of(cls, batch: OriginBatch, origin: int) -> "Forecast | None":
        """The forecast from the origin at this position of a batch, or None if its window has no estimates."""
        if (scenarios := batch.scenarios(origin)) is None:
            return None
        mean, variance = (batch.assets[name][:, origin].cpu().numpy() for name in ("mean", "variance"))
        return cls(batch.members[origin].cpu().numpy(), mean, variance, scenarios)


@dataclass(frozen=True)
class Revaluation:
    """A book's gains since the origin: in `total` (steps, paths), and `by_asset` (paths, N) at the last step."""

    total: np.ndarray
    by_asset: np.ndarray
    weights: np.ndarray


def rows_of_window(has_price: np.ndarray, count: int) -> np.ndarray:
    """The numbers of a book's last `count` rows, from (rows, holdings) marks of which holding has a price on which.

    Rows on which only other assets traded are left out, unless they come after the book's last price.
    """
    is_traded = np.count_nonzero(has_price, axis=1) > 0
    is_after_the_last = is_traded[::-1].cumsum()[::-1] == 0
    return np.flatnonzero(is_traded | is_after_the_last)[-count:]


class Book:
    """The positions of one night: which are cash, which the model has, and which get a stand-in.

    The nightly run and a backtest both make their figures from this. Every array here is (N,), for N assets.

    Args:
        positions: The money in each asset.
        returns: (rows, N) the window's percent log returns, with NaN where there is no price.
        may_be_cash: Which assets are cash if they never move. Any other that never moves is a suspended stock.
        forecast_for: From the mask of the holdings that a model can be trusted with, a forecast that has them.
        is_pooled: Whether that model shares its dynamics among the assets.
    """

    def __init__(
        self,
        positions: np.ndarray,
        returns: np.ndarray,
        may_be_cash: np.ndarray,
        forecast_for: Callable[[np.ndarray], Forecast | None],
        *,
        is_pooled: bool,
    ) -> None:
        histories = Histories.of(returns, is_pooled=is_pooled)
        self.histories = histories
        self.is_cash = may_be_cash & (histories.moves == 0)
        amounts = np.where(self.is_cash, 0.0, positions)
        self.amounts = amounts
        forecast = forecast_for((histories.trouble == Trouble.NONE) & (amounts != 0))
        self.forecast = forecast
        modelled = np.full(len(amounts), np.nan)
        if forecast is not None:
            has_every_step = np.isfinite(forecast.variance).all(0)
            modelled[forecast.members] = np.where(has_every_step, np.sqrt(forecast.variance[0]), np.nan)
        # A stand-in is measured against the other holdings, and not against assets that the book doesn't hold.
        modelled[amounts == 0] = np.nan
        self.troubles = histories.troubles(modelled)
        self.is_stand_in = (self.troubles != Trouble.NONE) & (amounts != 0)
        # In percent a day, and then for the first day, whose move may be that of several.
        self.volatility = np.where(self.troubles == Trouble.NONE, modelled, histories.stand_in_volatility(modelled))
        self.first_day_factor = np.sqrt(histories.days_in_first_move)
        self._modelled_amounts = np.where(self.is_stand_in, 0.0, amounts)

    def revalue(self, sampling: Sampling) -> Revaluation:
        steps = max(sampling.horizons)
        forecast = self.forecast if self._modelled_amounts.any() else None
        draws, given = self._draws(forecast, sampling)
        paths = draws.weights.size
        total = np.zeros((steps, paths))
        by_asset = np.zeros((paths, len(self.amounts)))

        def add(assets: np.ndarray, first: int, returns: np.ndarray) -> None:
            gains = self._gains(assets, returns)
            these = slice(first, first + returns.shape[2])
            total[:, these] += gains.sum(1)
            by_asset[these, assets] = gains[-1].T

        if forecast is not None and given is not None:
            is_held = self._modelled_amounts[forecast.members] != 0
            first = 0
            for returns in _modelled_returns(forecast, steps, paths, sampling.seed, given):
                add(forecast.members[is_held], first, returns.cpu().numpy()[:, is_held])
                first += returns.shape[2]
        generator = np.random.default_rng([sampling.seed, 2])
        for asset in np.flatnonzero(self.is_stand_in).tolist():
            add(np.array([asset]), 0, self._stand_in_returns(asset, draws, generator)[:, None])
        return Revaluation(total, by_asset, draws.weights)

    def _draws(self, forecast: Forecast | None, sampling: Sampling) -> tuple[Draws, GivenDraws | None]:
        if forecast is None:
            return model_draws(stand_ins.DEGREES_OF_FREEDOM, sampling), None
        scenarios = forecast.scenarios
        exposure = scenarios.q.new_tensor((self._modelled_amounts * self.volatility)[forecast.members])
        if scenarios.pool is None:
            nu = scenarios.path.law.nu
            draws = model_draws(None if nu is None else float(nu), sampling)
        else:
            direction = direction_of(exposure, scenarios.q, torch.linalg.cholesky(scenarios.q))
            draws = empirical_draws((scenarios.pool @ direction).cpu().numpy(), sampling)
        return draws, GivenDraws(exposure, draws.normal, draws.scale, draws.rows)

    def _stand_in_returns(self, asset: int, draws: Draws, generator: np.random.Generator) -> np.ndarray:
        nu = stand_ins.DEGREES_OF_FREEDOM
        rho = stand_ins.CORRELATION
        specific = generator.standard_t(nu, draws.normal.shape) * math.sqrt((nu - 2) / nu)
        shocks = rho * draws.normal * draws.scale + math.sqrt(1 - rho**2) * specific
        return np.sign(self.amounts[asset]) * self.volatility[asset] * shocks

    def _gains(self, assets: np.ndarray, returns: np.ndarray) -> np.ndarray:
        """(steps, assets, paths) since the origin, from each step's returns, which it overwrites."""
        amounts = self.amounts[assets, None]
        factor = self.first_day_factor[assets, None]
        wild = _MOST_DEVIATIONS * self.volatility[assets, None] * factor
        most_in_a_day = np.maximum(_MOST_IN_A_DAY, wild)
        returns[0] *= factor
        if not np.isfinite(returns.sum()):
            # A path on which the model's variance has overflowed counts against the holder.
            returns = np.where(np.isfinite(returns), returns, -np.sign(amounts) * most_in_a_day)
        totals = np.minimum(returns, most_in_a_day, out=returns).cumsum(0, out=returns)
        days = np.arange(1, len(totals) + 1)[:, None, None]
        np.minimum(totals, np.maximum(_MOST_IN_ALL, wild * np.sqrt(days)), out=totals)
        return amounts * np.expm1(totals / 100)

    def moments(self, modelled_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(horizon,) the mean and variance of each day's gain, to first order in the returns.

        `modelled_variance` is that of the positions that the model has.
        """
        steps = len(modelled_variance)
        sizes = np.tile(np.abs(self.amounts * self.volatility / 100)[self.is_stand_in], (steps, 1))
        sizes[0] *= self.first_day_factor[self.is_stand_in]
        rho = stand_ins.CORRELATION
        variance = (np.sqrt(modelled_variance) + rho * sizes.sum(1)) ** 2 + (1 - rho**2) * (sizes**2).sum(1)
        mean = np.zeros(steps)
        if self.forecast is not None:
            simple_returns = np.nan_to_num(self.forecast.mean / 100 + self.forecast.variance / 2e4)
            mean = simple_returns @ self._modelled_amounts[self.forecast.members]
        return mean, variance

    @property
    def modelled_weights(self) -> np.ndarray:
        """The gain for a return of 1% in each asset that the model has."""
        return self._modelled_amounts / 100


def _modelled_returns(forecast: Forecast, steps: int, paths: int, seed: int, given: GivenDraws) -> Iterator[Tensor]:
    """(steps, n, some paths), until there are enough."""
    scenarios = forecast.scenarios
    if steps > 1:
        yield from scenarios.over(steps).draw(paths, seed, given=given)
        return
    # One step needs none of the margins' recursions.
    z = correlated_shocks(scenarios.path, scenarios.q, 1, paths, np.random.default_rng(seed), scenarios.pool, given)
    yield (z.new_tensor(forecast.mean[0]) + z.new_tensor(np.sqrt(forecast.variance[0])) * z).mT
