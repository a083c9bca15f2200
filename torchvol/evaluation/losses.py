"""Losses of forecasts, and ranks of models, on the forecasts that all models share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchvol.data import Data
from torchvol.errors import check_choice
from torchvol.evaluation.alignment import Aligned, Grouping
from torchvol.evaluation.tail_losses import KINDS, levels_of, tail_loss_names, tail_loss_terms

LOSSES = ("mean_error", "mse", "rmse", "mae", "rmspe", "mape", "qlike")
_YIELD_LOSSES = LOSSES[:4]
# The mean over horizons of each one's RMSE, where there are several.
HORIZON_RMSE = "horizon_rmse"


def loss_terms(name: str, forecast: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """Each forecast's contribution to a loss, before any root is taken."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if name == "qlike":
            return np.log(forecast) + outcome / forecast
        error = forecast - outcome
        if name in ("rmspe", "mape"):
            error = error / outcome
        return error if name == "mean_error" else np.abs(error) if name in ("mae", "mape") else error**2


def chosen_loss(loss: str | None, levels: Sequence[str], of_yields: bool) -> str:
    """The full name of a loss to rank by. "quantile" and "fz" alone are at the first level."""
    if of_yields:
        check_choice("loss", loss or "mse", ("mse", "mae"))
        return loss or "mse"
    if loss in KINDS and not levels:
        raise ValueError(f"the {loss} loss needs a value at risk; run the backtest with levels, such as levels=[0.01]")
    choices = ["qlike", "mse", "mae", "rmse", HORIZON_RMSE]
    if levels:
        choices += [*KINDS, *tail_loss_names(levels)]
    check_choice("loss", loss or "qlike", choices)
    return f"{loss}_{levels[0]}" if loss in KINDS else loss or "qlike"


def applicable_loss(loss: str | None, levels: Sequence[object]) -> str | None:
    """Among several backtests, one with no levels goes by its usual loss."""
    return None if loss and loss.startswith(KINDS) and not levels else loss


def loss_of(aligned: Aligned, loss: str | None) -> str:
    return chosen_loss(loss, levels_of(aligned.table), aligned.of_yields)


def terms_of(aligned: Aligned, loss: str, realized: Data) -> np.ndarray:
    """(models, all cases) of a loss by its full name."""
    if loss.startswith(KINDS):
        return tail_loss_terms(loss, aligned)
    return loss_terms(loss, *aligned.forecast_and_outcome(realized))


def loss_table(aligned: Aligned, realized: Data, by: Grouping) -> pd.DataFrame:
    """The losses, with the `count` of forecasts used and the number `dropped`, for each model and series."""
    forecast, outcome = aligned.forecast_and_outcome(realized)
    usable = aligned.shared & ~np.isnan(outcome[0])
    labels, groups = aligned.groups(by)
    cells = len(aligned.series) * len(labels)
    cases = np.concatenate([np.arange(len(usable))[chosen] for chosen, _ in groups])
    cell = np.concatenate([aligned.series_code[chosen] * len(labels) + number for chosen, number in groups])
    offered = np.bincount(cell, minlength=cells)
    of_tails = {
        name: _tail_means(aligned, name, cases, cell, cells) for name in tail_loss_names(levels_of(aligned.table))
    }
    cell = cell[usable[cases]]
    cases = cases[usable[cases]]
    count = np.bincount(cell, minlength=cells)
    forecast = forecast[:, cases]
    outcome = outcome[:, cases]

    def average(name: str, forecast: np.ndarray) -> np.ndarray:
        sums = np.stack([np.bincount(cell, terms, cells) for terms in loss_terms(name, forecast, outcome)])
        means = (sums / np.where(count > 0, count, np.nan)).ravel()
        return np.sqrt(means) if name in ("rmse", "rmspe") else means

    table = {name: average(name, forecast) for name in (_YIELD_LOSSES if aligned.of_yields else LOSSES)}
    horizon = pd.factorize(aligned.labels("horizon"))[0]
    if horizon.max(initial=0) > 0 and by != "horizon" and not aligned.of_yields:
        table[HORIZON_RMSE] = _horizon_rmse((forecast - outcome) ** 2, cell, cells, horizon[cases], horizon.max() + 1)
    if aligned.of_yields:
        table["random_walk_rmse"] = average("rmse", aligned.column("random_walk")[:, cases])
        table["relative_rmse"] = table["rmse"] / np.where(
            table["random_walk_rmse"] > 0, table["random_walk_rmse"], np.nan
        )
    counts = {"count": np.tile(count, len(aligned.models)), "dropped": np.tile(offered - count, len(aligned.models))}
    index = pd.MultiIndex.from_product([aligned.models, aligned.series, labels], names=["model", "series", labels.name])
    result = pd.DataFrame(table | of_tails | counts, index.droplevel(2) if by is None else index)
    return result[np.tile(offered > 0, len(aligned.models))]


def _horizon_rmse(squares: np.ndarray, cell: np.ndarray, cells: int, horizon: np.ndarray, horizons: int) -> np.ndarray:
    place = cell * horizons + horizon
    count = np.bincount(place, minlength=cells * horizons).reshape(cells, horizons)
    sums = np.stack([np.bincount(place, terms, cells * horizons) for terms in squares]).reshape(-1, cells, horizons)
    scored = (count > 0).sum(1)
    return (np.sqrt(sums / count.clip(min=1)).sum(-1) / np.where(scored > 0, scored, np.nan)).ravel()


def _tail_means(aligned: Aligned, name: str, cases: np.ndarray, cell: np.ndarray, cells: int) -> np.ndarray:
    """They need no proxy, so they use every case that the models with a value at risk share."""
    terms = tail_loss_terms(name, aligned)[:, cases]
    rivals = aligned.have_tails
    usable = (aligned.good[:, cases] & np.isfinite(terms))[rivals].all(0)
    sums = np.stack([np.bincount(cell[usable], its[usable], cells) for its in terms])
    count = np.bincount(cell[usable], minlength=cells)
    return (sums / np.where(rivals[:, None] & (count > 0), count, np.nan)).ravel()


def rank_table(losses: pd.DataFrame) -> pd.DataFrame:
    """Each model's rank from 1 among the models, for each loss. The mean error is ranked by its size."""
    sizes = losses[[name for name in losses if name in (*LOSSES, HORIZON_RMSE) or name.startswith(KINDS)]].assign(
        mean_error=losses["mean_error"].abs()
    )
    return sizes.groupby(level=losses.index.names[1:], sort=False).rank()


def league_table(losses: pd.DataFrame, loss: str | None = None) -> pd.DataFrame:
    """One row for each model, best first by the first column: losses averaged over series, and ranks by it."""
    columns = (
        ["qlike", "rmse", "mae", "mean_error"] if "qlike" in losses else ["rmse", "mae", "mean_error", "relative_rmse"]
    )
    if loss is not None and loss.startswith(KINDS):
        columns = [name for name in losses if name.startswith(KINDS)]
        losses = losses[losses[loss].notna()]
    if loss == HORIZON_RMSE and loss not in losses:
        loss = "rmse"
    columns = list(dict.fromkeys([loss or columns[0], *columns]))
    league = losses[columns].groupby(level="model", sort=False).mean()
    ranks = rank_table(losses)[columns[0]]
    league["rank_sum"] = ranks.groupby(level="model").sum()
    league["series_won"] = (ranks == 1).groupby(level="model").sum()
    return league.sort_values(columns[0], kind="stable")
