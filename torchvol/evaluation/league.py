"""The tables of losses and ranks, and what they amount to in sentences that the terminal and the report share."""

import numpy as np
import pandas as pd
from scipy import special

from torchvol.data import Data
from torchvol.data.wording import and_list, p_text
from torchvol.evaluation.alignment import Aligned, Grouping
from torchvol.evaluation.losses import (
    LOSSES,
    Loss,
    at_one_horizon,
    is_of_tails,
    levels_of,
    loss_named,
    losses_for,
    terms_of,
)

_SIZE = 0.05
# Series breach together in a crash, so more of them fail than chance among independent ones would allow.
_LEAST_SHARE_REJECTED = 0.25
_BEYOND_CHANCE = 0.01


def loss_table(aligned: Aligned, realized: Data, by: Grouping) -> pd.DataFrame:
    """The losses, with the `count` of forecasts used and the number `dropped`, for each model and series.

    A *cell* is a series, or with `by`, one group of a series' forecasts.
    """
    forecast, outcome = aligned.forecast_and_outcome(realized)
    usable = aligned.shared & ~np.isnan(outcome[0])
    labels, groups = aligned.groups(by)
    n_cells = len(aligned.series) * len(labels)
    all_cases = np.concatenate([np.arange(len(usable))[chosen] for chosen, _ in groups])
    cell_of_all = np.concatenate([aligned.series_code[chosen] * len(labels) + number for chosen, number in groups])
    cases = all_cases[usable[all_cases]]
    cell = cell_of_all[usable[all_cases]]
    forecast = forecast[:, cases]
    outcome = outcome[:, cases]
    horizon = pd.factorize(aligned.labels("horizon"))[0]
    n_horizons = horizon.max(initial=0) + 1

    table = {}
    for name, loss in losses_for(levels_of(aligned.table), aligned.of_yields).items():
        if loss.needs == "tails":
            table[name] = _tail_means(aligned, name, loss, all_cases, cell_of_all, n_cells)
        elif not loss.by_horizon:
            table[name] = _means(loss, forecast, outcome, cell, n_cells).ravel()
        elif n_horizons > 1 and by != "horizon":
            place = cell * n_horizons + horizon[cases]
            by_horizon = _means(loss, forecast, outcome, place, n_cells * n_horizons).reshape(-1, n_cells, n_horizons)
            is_scored = np.bincount(place, minlength=n_cells * n_horizons).reshape(n_cells, n_horizons) > 0
            table[name] = _divided(np.where(is_scored, by_horizon, 0).sum(-1), is_scored.sum(-1)).ravel()
    if aligned.of_yields:
        last_seen = aligned.column("random_walk")[:, cases]
        # A maturity that begins during the backtest has no earlier yield at first.
        both = ~np.isnan(last_seen).any(0)
        own, random_walk = (
            _means(LOSSES["rmse"], values[:, both], outcome[:, both], cell[both], n_cells).ravel()
            for values in (forecast, last_seen)
        )
        table |= {"random_walk_rmse": random_walk, "relative_rmse": _divided(own, random_walk)}

    n_models = len(aligned.models)
    offered = np.bincount(cell_of_all, minlength=n_cells)
    count = np.bincount(cell, minlength=n_cells)
    table |= {"count": np.tile(count, n_models), "dropped": np.tile(offered - count, n_models)}
    index = pd.MultiIndex.from_product([aligned.models, aligned.series, labels], names=["model", "series", labels.name])
    return pd.DataFrame(table, index.droplevel(2) if by is None else index)[np.tile(offered > 0, n_models)]


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _means(loss: Loss, forecast: np.ndarray, outcome: np.ndarray, cell: np.ndarray, n_cells: int) -> np.ndarray:
    """(models, cells) the loss, from (models, cases) forecasts and outcomes, and the cell of each case."""
    return _cell_means(loss, loss.terms(forecast, outcome), cell, n_cells)


def _cell_means(loss: Loss, terms: np.ndarray, cell: np.ndarray, n_cells: int) -> np.ndarray:
    sums = np.stack([np.bincount(cell, of_model, n_cells) for of_model in terms])
    return loss.of_mean(_divided(sums, np.bincount(cell, minlength=n_cells)))


def _divided(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The quotients, with NaN where there is nothing to divide by."""
    return sums / np.where(counts > 0, counts, np.nan)


def _tail_means(
    aligned: Aligned, name: str, loss: Loss, cases: np.ndarray, cell: np.ndarray, n_cells: int
) -> np.ndarray:
    """A loss of the tails needs no proxy, so it uses every case that the models with a value at risk share."""
    terms = terms_of(aligned, name, None)[:, cases]
    usable = (aligned.good[:, cases] & np.isfinite(terms))[aligned.have_tails].all(0)
    means = _cell_means(loss, terms[:, usable], cell[usable], n_cells)
    return np.where(aligned.have_tails[:, None], means, np.nan).ravel()


def rank_table(losses: pd.DataFrame) -> pd.DataFrame:
    """Each model's rank from 1 among the models, for each loss. The mean error is ranked by its size."""
    sizes = losses[[name for name in losses if loss_named(name)]].assign(mean_error=losses["mean_error"].abs())
    return sizes.groupby(level=losses.index.names[1:], sort=False).rank()


def league_table(losses: pd.DataFrame, loss: str | None = None) -> pd.DataFrame:
    """One row for each model, best first by the first column: losses averaged over series, and ranks by it."""
    columns = (
        ["qlike", "rmse", "mae", "mean_error"] if "qlike" in losses else ["rmse", "mae", "mean_error", "relative_rmse"]
    )
    if is_of_tails(loss):
        columns = [name for name in losses if is_of_tails(name)]
        losses = losses[losses[loss].notna()]
    if loss in LOSSES and LOSSES[loss].by_horizon and loss not in losses:
        loss = at_one_horizon(loss)
    columns = list(dict.fromkeys([loss or columns[0], *columns]))
    league = losses[columns].groupby(level="model", sort=False).mean()
    ranks = rank_table(losses)[columns[0]]
    league["rank_sum"] = ranks.groupby(level="model").sum()
    league["series_won"] = (ranks == 1).groupby(level="model").sum()
    return league.sort_values(columns[0], kind="stable")


def ranking_verdict(league: pd.DataFrame, losses: pd.DataFrame) -> str:
    """Which model leads, and whether that is more than chance."""
    best = league.index[0]
    loss = league.columns[0].upper()
    series = len(losses.index.unique("series"))
    text = f"{best} has a mean {loss} of {league.iloc[0, 0]:.4g}."
    if len(league) > 1:
        noun = "maturities" if "relative_rmse" in league else "series"
        won = f", and is first on {league['series_won'].iloc[0]:,} of {series:,} {noun}" if series > 1 else ""
        text = f"{best} forecasts best by {loss}{won}."
        second = league.index[1]
        p = league["p_value"].iloc[1]
        if pd.notna(p):
            text += f" Its lead over {second} is {'' if p < _SIZE else 'not '}significant ({p_text(p)})."
            beaten = list(league.index[~league["in_set"]])
            text += f" The 90% confidence set rules out {and_list(beaten) if beaten else 'no model'}."
        else:
            text += " There are too few distinct forecasts to say whether that is significant."
    if "relative_rmse" in league:
        text += f" Its RMSE is {league['relative_rmse'].iloc[0]:.2f} times a random walk's."
    return text


def breach_overview(tests: pd.DataFrame) -> pd.DataFrame:
    """The risk tests at horizon 1, added over the series, by level and model.

    `rejected` counts the series that fail Kupiec's test, and `red` those in Basel's red zone.
    """
    first = tests.xs(1, level="horizon")
    marked = first.assign(rejected=first["kupiec_p"] < _SIZE, red=first["traffic_light"] == "red")
    overview = marked.groupby(["level", "model"], sort=False)[["count", "breaches", "rejected", "red"]].sum()
    overview.insert(2, "rate", overview["breaches"] / overview["count"])
    return overview


def miscalibrated_models(tests: pd.DataFrame) -> pd.Series:
    """A sentence, by model, for each value at risk that fails Kupiec's test on every series, or on too many."""
    tested = tests.xs(1, level="horizon").groupby(["level", "model"], sort=False)["kupiec_p"].count()
    models = []
    sentences = []
    for (level, model), row in breach_overview(tests).iterrows():
        series = int(tested[level, model])
        rejected = int(row["rejected"])
        is_many = (
            rejected >= _LEAST_SHARE_REJECTED * series and special.bdtrc(rejected - 1, series, _SIZE) < _BEYOND_CHANCE
        )
        if not rejected or not (rejected == series or is_many):
            continue
        where = f" on {rejected:,} of {series:,} series" if series > 1 else ""
        models.append(model)
        sentences.append(
            f"The {100 * level:g}% value at risk fails Kupiec's test{where}. Its breach rate is {row['rate']:.2%}."
        )
    return pd.Series(sentences, models, dtype=object)
