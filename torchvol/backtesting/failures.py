"""What went wrong in a backtest and why, and another model's forecasts in the place of those that failed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchvol.backtesting.cutting import Cutting, Finished
from torchvol.core import Dynamics
from torchvol.data import in_time
from torchvol.fitting.estimates import EVALUATED_STATUSES, GOOD_STATUSES
from torchvol.fitting.reasons import WITHHELD
from torchvol.jobs.family import Arrays
from torchvol.optim.solution import Status

_PLACE = ["model", "series", "origin"]
# For backtests that were saved without their reasons.
UNRECORDED = "The reason was not saved; run the backtest again into a new folder to see it."

_PLACE_OF_A_FORECAST = ("panel", "series", "origin", "horizon")


def fit_reasons(part: Finished, cutting: Cutting) -> list[str]:
    """A reason for each of a chunk's fits that is not good."""
    is_bad = part.fits["status"] > Status.BOUNDARY
    if not is_bad.any():
        return []
    table = {name: values[is_bad] for name, values in part.fits.items()}
    data = cutting.data
    return data.family.reasons(data.fitted_to, cutting.windows(part.chunk[is_bad]), table, cutting.plan.job_options)


def remark_lines(name: str, model: Dynamics, fits: Sequence[Arrays]) -> list[str]:
    """What the model has to say of its estimates, with how many fits it concerns."""
    if not fits:
        return []
    applies = np.concatenate([part["remarks"] for part in fits])
    counts = zip(model.plan.remarks, applies.sum(0), strict=True)
    return [f"{name}, in {count:,} of {len(applies):,} fits: {remark.text}" for remark, count in counts if count]


def failure_table(fits: pd.DataFrame, forecasts: pd.DataFrame, reasons: Sequence[str] | None) -> pd.DataFrame:
    """A row for each origin whose fit or forecast is not good. `reasons` are those of the bad fits, in order."""
    of_fits = fits.loc[~fits["status"].isin(GOOD_STATUSES), [*_PLACE, "status"]]
    of_fits = of_fits.assign(reason=UNRECORDED if reasons is None else list(reasons))
    flagged = forecasts[~forecasts["status"].isin(EVALUATED_STATUSES)]
    if "random_walk" in forecasts:
        # A yield forecast's series is its maturity, and a fit's is its panel.
        flagged = flagged.assign(series=flagged.get("panel", fits["series"].iloc[0]))
    flagged = flagged[[*_PLACE, "status"]].drop_duplicates(_PLACE).assign(reason=WITHHELD)

    rows = pd.concat([fits[[*_PLACE, "status"]].assign(reason=None), flagged], ignore_index=True)
    rows.loc[of_fits.index, "reason"] = of_fits["reason"]
    is_fit = rows.index < len(fits)
    rows["group"] = rows.groupby(_PLACE[:2], sort=False).ngroup()
    rows["is_fit"] = is_fit
    rows["time"] = pd.factorize(in_time(pd.Index(rows["origin"])), sort=True)[0]
    rows = rows.sort_values(["group", "time"], kind="stable")
    # A forecast from a bad fit has that fit's reason.
    inherited = rows["reason"].fillna(WITHHELD).where(rows["is_fit"]).ffill()
    rows = rows.assign(reason=inherited)[rows["reason"].notna()].drop_duplicates(["group", "time"])
    return rows[[*_PLACE, "status", "reason"]].astype({"reason": str}).reset_index(drop=True)


def lacks_forecasts(forecasts: pd.DataFrame) -> bool:
    return len(forecasts) > 0 and not forecasts["status"].isin(GOOD_STATUSES).all()


def with_fallback(forecasts: pd.DataFrame, fallback: pd.DataFrame) -> pd.DataFrame:
    """`on_failure=model`: its forecasts replace those that are not good. Where both have failed, the row stays."""
    keys = [name for name in _PLACE_OF_A_FORECAST if name in forecasts]
    failed = np.flatnonzero(~forecasts["status"].isin(GOOD_STATUSES))
    good = fallback[fallback["status"].isin(GOOD_STATUSES)]
    found = pd.MultiIndex.from_frame(good[keys]).get_indexer(pd.MultiIndex.from_frame(forecasts[keys].iloc[failed]))
    rows = forecasts.index[failed[found >= 0]]
    numbers = [name for name in forecasts.select_dtypes(float) if name not in (*keys, "target")]
    filled = forecasts.copy()
    filled.loc[rows, numbers] = good.reindex(columns=numbers).to_numpy(float)[found[found >= 0]]
    filled.loc[rows, "status"] = "fallback"
    return filled
