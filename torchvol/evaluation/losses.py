"""The losses that forecasts are judged by. An entry of `LOSSES` is all that a new one needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchvol.core import is_upper
from torchvol.data import Data
from torchvol.errors import argument, check_choice
from torchvol.evaluation.alignment import Aligned
from torchvol.forecasting.tails import tail_probability


@dataclass(frozen=True)
class Loss:
    """The mean of some terms, one for each forecast.

    Attributes:
        name: In the tables. A loss of the tails has a level after it there, as in `quantile_0.01`.
        terms: From the forecasts and their outcomes, the terms. A loss of the tails gets the value at risk, the
            shortfall, the outcome and the level, all as if the tail were the lower one.
        needs: What it can judge: any "forecast", only a "variance", or the "tails".
        root: Whether the square root of the mean is shown. A test compares the terms themselves.
        by_horizon: Whether it is worked out for each horizon, and then averaged. It is shown only if there are several.
        can_lead: Whether a league or a test may go by it.
    """

    name: str
    terms: Callable[..., Any]
    needs: Literal["forecast", "variance", "tails"]
    root: bool = False
    by_horizon: bool = False
    can_lead: bool = True

    def of_mean(self, mean: Any) -> Any:
        """The loss, from the mean of its terms."""
        return np.sqrt(mean) if self.root else mean


def _squared_error(forecast: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    return (forecast - outcome) ** 2


def _quantile_loss(var: np.ndarray, es: np.ndarray, outcome: np.ndarray, level: float) -> np.ndarray:
    """(α - 1[y < v]) (y - v), for the level α, the outcome y and the value at risk v."""
    return level * (outcome - var) + np.maximum(var - outcome, 0)


def _fissler_ziegel(var: np.ndarray, es: np.ndarray, outcome: np.ndarray, level: float) -> np.ndarray:
    """max(v - y, 0) / (α |e|) + v / e + ln |e| - 1, which no change of units reorders. It needs a shortfall e < 0."""
    size = np.where(es < 0, -es, np.nan)
    return (np.maximum(var - outcome, 0) / level - var) / size + np.log(size) - 1


# In the order of the tables' columns.
LOSSES = {
    loss.name: loss
    for loss in (
        Loss("mean_error", lambda forecast, outcome: forecast - outcome, "forecast", can_lead=False),
        Loss("mse", _squared_error, "forecast"),
        Loss("rmse", _squared_error, "forecast", root=True),
        Loss("mae", lambda forecast, outcome: np.abs(forecast - outcome), "forecast"),
        Loss(
            "rmspe",
            lambda forecast, outcome: ((forecast - outcome) / outcome) ** 2,
            "variance",
            root=True,
            can_lead=False,
        ),
        Loss("mape", lambda forecast, outcome: np.abs((forecast - outcome) / outcome), "variance", can_lead=False),
        Loss("qlike", lambda forecast, outcome: np.log(forecast) + outcome / forecast, "variance"),
        Loss("horizon_rmse", _squared_error, "variance", root=True, by_horizon=True),
        Loss("quantile", _quantile_loss, "tails"),
        Loss("fz", _fissler_ziegel, "tails"),
    )
}


def levels_of(forecasts: pd.DataFrame) -> list[str]:
    """The levels of a table's values at risk, as its columns spell them."""
    return [name.removeprefix("var_") for name in forecasts.columns if name.startswith("var_")]


def losses_for(levels: Sequence[str], of_yields: bool) -> dict[str, Loss]:
    """The losses that apply to a backtest with these levels, by their full names."""
    kinds = ("forecast",) if of_yields else ("forecast", "variance")
    of_tails = [loss for loss in LOSSES.values() if loss.needs == "tails"]
    plain = {name: loss for name, loss in LOSSES.items() if loss.needs in kinds}
    return plain | {f"{loss.name}_{level}": loss for level in levels for loss in of_tails}


def loss_named(name: str) -> Loss | None:
    """The loss of this name, with or without a level. None for any other name."""
    without_level = LOSSES.get(name.rpartition("_")[0])
    return without_level if without_level and without_level.needs == "tails" else LOSSES.get(name)


def is_of_tails(name: str | None) -> bool:
    loss = loss_named(name) if isinstance(name, str) else None
    return loss is not None and loss.needs == "tails"


def at_one_horizon(name: str) -> str:
    """The loss that stands for this one where there is one horizon, and a loss by horizon is not shown."""
    wanted = LOSSES[name]
    return next(loss.name for loss in LOSSES.values() if (loss.terms, loss.root) == (wanted.terms, wanted.root))


def chosen_loss(name: str | None, levels: Sequence[str], of_yields: bool) -> str:
    """The full name of the loss that a user asks to rank by. A loss of the tails with no level is at the first."""
    name = name or ("mse" if of_yields else "qlike")
    if is_of_tails(name) and name in LOSSES and not of_yields:
        if not levels:
            raise ValueError(
                f"the {name} loss needs a value at risk; run the backtest with levels, such as "
                f"{argument('levels', [0.01])}"
            )
        return f"{name}_{levels[0]}"
    offered = losses_for(() if of_yields else levels, of_yields)
    if levels and not of_yields:
        offered |= {loss.name: loss for loss in LOSSES.values() if loss.needs == "tails"}
    # A league of yields shows the root of its "mse" already.
    choices = [choice for choice, loss in offered.items() if loss.can_lead and not (of_yields and loss.root)]
    check_choice("loss", name, choices)
    return name


def applicable_loss(name: str | None, levels: Sequence[object]) -> str | None:
    """Among several backtests, one with no levels goes by its usual loss."""
    return None if is_of_tails(name) and not levels else name


def loss_of(aligned: Aligned, name: str | None) -> str:
    return chosen_loss(name, levels_of(aligned.table), aligned.of_yields)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def terms_of(aligned: Aligned, name: str, realized: Data) -> np.ndarray:
    """(models, all cases) the terms of a loss, by its full name. Those of the tails are NaN for a model with none."""
    loss = losses_for(levels_of(aligned.table), aligned.of_yields)[name]
    if loss.needs != "tails":
        return loss.terms(*aligned.forecast_and_outcome(realized))
    level = name.rpartition("_")[2]
    sign = -1 if is_upper(float(level)) else 1
    var, es, outcome = (sign * aligned.column(column) for column in (f"var_{level}", f"es_{level}", "realized_sum"))
    return loss.terms(var, es, outcome, tail_probability(float(level)))
