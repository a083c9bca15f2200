"""What a backtest's tables amount to, in sentences that the terminal and the report share."""

import pandas as pd
from scipy import special

from torchvol.data.wording import and_list, p_text

_SIZE = 0.05
# Series breach together in a crash, so more of them fail than chance among independent ones would allow.
_LEAST_SHARE_REJECTED = 0.25
_BEYOND_CHANCE = 0.01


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
