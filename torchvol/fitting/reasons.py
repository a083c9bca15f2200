"""Why a fit is not plainly converged, in sentences that name parameters and dates."""

import numpy as np
import pandas as pd
import torch

from torchvol.data import label
from torchvol.data.staleness import LONG_RUN_OF_ZEROS, STALE_ZEROS, SUSPECT_ZEROS, longest_run
from torchvol.fitting.estimates import CONSTANT, TOO_SHORT, Estimates
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.panel import Panel
from torchvol.optim.solution import Status

WITHHELD = "The forecast was withheld: it was not finite, or absurd beside the data before it."


def explain(likelihood: Likelihood, estimates: Estimates, panel: Panel, *, estimated: bool = True) -> list[str]:
    """The reason for each window's status, which is empty if it has converged."""
    reasons = [""] * len(likelihood)
    lanes = (estimates.status != Status.CONVERGED).nonzero()[:, 0]
    if not len(lanes):
        return reasons
    likelihood = likelihood[lanes]
    params = estimates.params[lanes]
    statuses = estimates.status[lanes].tolist()
    windows = likelihood.sample.windows
    data = panel.rows.y.cpu().numpy()
    if estimated:
        verdicts = _verdicts(likelihood, params, statuses)
        findings = _findings(likelihood, params)
    else:
        verdicts = ["The likelihood is not finite at these parameters"] * len(lanes)
        findings = [[]] * len(lanes)
    places = torch.stack([lanes, windows.column, windows.start, windows.length], 1).tolist()
    for (lane, column, start, length), status, verdict, of_bounds in zip(
        places, statuses, verdicts, findings, strict=True
    ):
        dates = panel.dates(np.arange(start, start + length), np.array(column))
        if status == TOO_SHORT:
            sentences = [too_short(length, likelihood.model.fewest_observations)]
        elif status == CONSTANT:
            sentences = [f"The data do not vary from {label(dates[0])} to {label(dates[-1])}"]
        else:
            least = LONG_RUN_OF_ZEROS if status == Status.BOUNDARY else STALE_ZEROS
            stale = _staleness(data[start : start + length, column], dates, likelihood.model.takes, least)
            sentences = [] if status == Status.BOUNDARY else [verdict]
            if status != Status.FAILED:
                sentences += of_bounds
            sentences += stale
        reasons[lane] = ". ".join(sentences or ["An estimate is on a bound"]) + "."
    return reasons


def too_short(length: int, needed: int) -> str:
    return f"There are {length:,} observations, and {needed:,} with values are needed"


def _verdicts(likelihood: Likelihood, params: torch.Tensor, statuses: list[int]) -> list[str]:
    """What stopped each search short."""
    if not any(status in (Status.MAX_ITERATIONS, Status.FAILED) for status in statuses):
        return [""] * len(statuses)

    def verdict(status: int, finite: bool, proper: bool) -> str:
        if status == Status.MAX_ITERATIONS:
            return "The search ran out of iterations"
        if not finite:
            return "The likelihood is not finite at any start"
        if not proper:
            return "There is no proper optimum: the variance collapses onto a few observations or repeated values"
        return "The search stalled short of an optimum"

    is_proper = likelihood.is_proper(likelihood.point_at(params))
    return list(map(verdict, statuses, params.isfinite().all(-1).tolist(), is_proper.tolist()))


def _findings(likelihood: Likelihood, params: torch.Tensor) -> list[list[str]]:
    """The bounds that each lane's parameters are on, and what the model has to say of them."""
    model = likelihood.model
    findings = []
    at_lower, at_upper = (mask.tolist() for mask in likelihood.on_bounds(likelihood.point_at(params)))
    constrained_lanes = likelihood.is_on_path_constraint(params).tolist()
    remarked = likelihood.remarked(params).tolist()
    for lower, upper, is_on_path_constraint, applies in zip(
        at_lower, at_upper, constrained_lanes, remarked, strict=True
    ):
        pressed = [(name, high) for name, low, high in zip(model.space.names, lower, upper, strict=True) if low or high]
        bounds = [model.space.describe_bound(name, is_upper=high) for name, high in pressed]
        sentences = [f"On a bound: {', '.join(dict.fromkeys(bounds))}"] if bounds else []
        if model.plan.path_constraint and is_on_path_constraint:
            sentences.append(model.plan.path_constraint.reason)
        remarks = [remark.text for remark, holds in zip(model.plan.remarks, applies, strict=True) if holds]
        if bounds and model.plan.remedy and not remarks:
            sentences.append(model.plan.remedy)
        findings.append(sentences + remarks)
    return findings


def _staleness(values: np.ndarray, dates: pd.Index, takes: str, least: int) -> list[str]:
    if takes == "yields":
        return []
    repeats = (np.diff(values, prepend=np.nan) if takes == "rates" else values) == 0
    first, length = longest_run(repeats)
    if length < least and repeats.mean() < SUSPECT_ZEROS:
        return []
    what = "changes" if takes == "rates" else "returns"
    run = f"{length:,} in a row from {label(dates[first])} to {label(dates[first + length - 1])}"
    return [f"{repeats.mean():.0%} of the {what} are zeros, {run}; if those are stale quotes or a halt, make them NaN"]
