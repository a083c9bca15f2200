"""What went wrong in a backtest, and why."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchvol.backtesting.job import Arrays, Job
from torchvol.data import in_time
from torchvol.fitting.estimates import EVALUATED_STATUSES, GOOD_STATUSES
from torchvol.fitting.panel import Panel
from torchvol.fitting.reasons import WITHHELD
from torchvol.optim.solution import Status

_PLACE = ["model", "series", "origin"]
# For backtests that were saved without their reasons.
UNRECORDED = "The reason was not saved; run the backtest again into a new folder to see it."


def fit_reasons(job: Job, fits: Arrays, panel: Panel) -> list[str]:
    """One for each of the job's fits that is not good."""
    bad = fits["status"] > Status.BOUNDARY
    return job.reasons(job.chunk[bad], {name: array[bad] for name, array in fits.items()}, panel) if bad.any() else []


def remark_lines(name: str, job: Job, fits: Sequence[Arrays]) -> list[str]:
    """What the model has to say of its estimates, with how many fits it concerns."""
    applies = np.concatenate([part["remarks"] for part in fits])
    counts = zip(job.model.plan.remarks, applies.sum(0), strict=True)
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
