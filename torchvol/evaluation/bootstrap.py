"""The parametric bootstrap: series simulated from a fit, and refitted as one batch."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.core import Sample, Values
from torchvol.data import label
from torchvol.data.regressors import REGRESSORS
from torchvol.engine.modes import plain_autograd
from torchvol.engine.tree import outside_inference
from torchvol.engine.windows import Windows
from torchvol.errors import EstimationWarning, check_count, list_some, warn
from torchvol.fitting.estimates import Estimates, estimate
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.multistart import OptimizerOptions
from torchvol.fitting.panel import Panel
from torchvol.forecasting.paths import MOST_CELLS, along_paths, independent_uniforms, resolved_seed
from torchvol.jobs.fitted import Fitted
from torchvol.optim.solution import Status
from torchvol.progress import progress_bar

# From a series' column, a number of draws and a seed: (rows, draws, ...) `y`, and any `realized`.
Simulate = Callable[[int, int, int], Values]

_MOST_DRAWS = 1_000_000
# Simulated values, and the lanes of their searches, that are held at once.
_CELLS_AT_ONCE = 1 << 21
_LANES_AT_ONCE = 16_384
# A draw's statistic this close below the data's counts as reaching it, as when both are 0.
_TIED = 1e-6
_MOST_FAILED = 0.05


def simulated_like(fitted: Fitted, column: int, draws: int, seed: int) -> Values:
    """Series that start as the observed one does, and have its length and its regressors."""
    model = fitted.model
    lags = model.recursion.lags
    length = int(fitted.fitted_lengths[column])
    observed = Values({name: rows[:length, column, None] for name, rows in fitted.panel.rows.items()})
    state, c = fitted.in_sample[column : column + 1].prepare(fitted.estimates.params[column, None])
    known = Values({name: observed[name][lags:] for name in REGRESSORS if name in observed})
    future = Sample(known, Windows.whole(length - lags, 1, observed.y.device), fitted.backend)
    uniforms = independent_uniforms(length - lags, draws, seed, future.device)
    drawn = along_paths(model, state, c, future, uniforms, _observations)
    first = {name: observed[name][:lags].expand(-1, draws, *observed[name].shape[2:]) for name in drawn}
    return Values({name: torch.cat([first[name], rows[:, 0]]) for name, rows in drawn.items()})


def _observations(drawn: Values) -> Values:
    return Values({name: drawn[name] for name in ("y", "realized") if name in drawn})


def _refits(
    fits: Sequence[Fitted], simulate: Simulate, columns: list[int], draws: int, seed: int | None, progress: bool | None
) -> Iterator[tuple[Tensor, list[tuple[Estimates, Tensor]]]]:
    """Batch by batch: the (n,) columns of some draws, and each model's estimates and log-likelihoods on them."""
    check_count("draws", draws, 1, _MOST_DRAWS)
    if shared := [fitted.model.source for fitted in fits if fitted.model.plan.is_shared]:
        raise TypeError(f"{shared[0]!r} has no bootstrap: that needs the series' joint law, which it does not model")
    entropy = resolved_seed(seed)
    lengths = fits[0].fitted_lengths.tolist()
    starts = max(_search_of(fitted).starts or fitted.model.plan.count for fitted in fits)
    cells = max(lengths) * fits[0].model.recursion.values_per_row
    size = max(1, min(_CELLS_AT_ONCE // max(1, cells), _LANES_AT_ONCE // starts))
    blocks = [(column, first, min(size, draws - first)) for column in columns for first in range(0, draws, size)]
    blocks_in_a_batch = max(1, size // draws)
    with progress_bar("bootstrap", draws * len(columns), progress, long=draws * len(columns) * cells > 2e6) as advance:
        for at in range(0, len(blocks), blocks_in_a_batch):
            batch = blocks[at : at + blocks_in_a_batch]
            # Each block has its own stream, so that the series' draws are independent.
            seeds = [np.random.default_rng([entropy, column, first]).integers(2**62) for column, first, _ in batch]
            parts = [simulate(column, count, int(its)) for (column, _, count), its in zip(batch, seeds, strict=True)]
            owner = np.concatenate([np.full(count, column) for column, _, count in batch])
            owners = torch.from_numpy(owner).to(parts[0].y.device)
            yield owners, [_refit(fitted, parts, owners) for fitted in fits]
            advance(len(owner))


def _search_of(fitted: Fitted) -> OptimizerOptions:
    options: dict[str, Any] = fitted.options
    return OptimizerOptions(options.get("starts"), options.get("max_iterations"))


@plain_autograd()
def _refit(fitted: Fitted, parts: list[Values], owners: Tensor) -> tuple[Estimates, Tensor]:
    """With the search that the data got. Parameters that the user gave stay as they are."""
    longest = max(len(part.y) for part in parts)
    rows = Values()
    for name, observed in fitted.panel.rows.items():
        by_lane = observed[:longest].transpose(0, 1).index_select(0, owners)
        first = 0
        for part in parts if name in parts[0] else ():
            drawn = part[name].transpose(0, 1)
            by_lane[first : first + len(drawn), : drawn.shape[1]] = drawn
            first += len(drawn)
        rows[name] = by_lane.transpose(0, 1)
    windows = Windows.leading(outside_inference(fitted.fitted_lengths[owners]))
    likelihood = Likelihood.of(fitted.model, Sample(outside_inference(rows), windows, fitted.backend))
    estimates = estimate(likelihood, _search_of(fitted)) if fitted.estimated else fitted.estimates[owners]
    loglik = likelihood.end(estimates.params)[2]
    return estimates, torch.where(estimates.status <= Status.BOUNDARY, loglik, torch.nan)


def ratio_test(
    restricted: Fitted,
    full: Fitted,
    simulate: Simulate,
    statistic: pd.Series,
    draws: int,
    seed: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """p = (1 + the draws whose statistic reaches the data's) / (1 + the draws), without those that `failed`."""
    observed = statistic.to_numpy()
    is_tested = ~np.isnan(observed)
    good = np.zeros(len(observed), int)
    beyond = np.zeros_like(good)
    columns = np.flatnonzero(is_tested).tolist()
    for owners, ((_, smaller), (_, larger)) in _refits([restricted, full], simulate, columns, draws, seed, progress):
        owner = owners.cpu().numpy()
        ratios = 2 * (larger - smaller).clamp(min=0).cpu().numpy()
        np.add.at(good, owner, np.isfinite(ratios))
        np.add.at(beyond, owner, ratios >= observed[owner] - _TIED)
    failed = np.where(is_tested, draws - good, 0)
    _warn_of_failures(statistic.index, failed, draws, _MOST_FAILED)
    p_value = np.where(good > 0, (1 + beyond) / (1 + good), np.nan)
    return pd.DataFrame({"p_value": p_value, "draws": good, "failed": failed}, statistic.index)


@dataclass(frozen=True)
class Refitted(Fitted):
    """Each draw's estimates over the observed data, of which they are not the optimum."""

    @property
    def reasons(self) -> list[str]:
        failed = (self.estimates.status > Status.BOUNDARY).tolist()
        return ["This draw has no estimates." if has_failed else "" for has_failed in failed]


def refitted(fitted: Fitted, simulate: Simulate, draws: int, seed: int | None, progress: bool | None) -> Refitted:
    """With a series for each (series, draw)."""
    if not fitted.estimated:
        raise ValueError("the parameters were given and not estimated, so they have no bootstrap; use `fit`")
    panel = fitted.panel
    count = len(panel.series)
    check_count("draws", draws, 1, _MOST_DRAWS)
    if count > 1 and panel.rows.y.numel() * draws > MOST_CELLS:
        most = max(1, MOST_CELLS // (panel.rows.y.numel() // count * draws))
        raise ValueError(f"each draw's series holds the data, so {draws:,} draws fit only {most:,} series at a time")
    source = torch.arange(count, device=panel.lengths.device).repeat_interleave(draws)
    estimates = fitted.estimates[source]
    is_good = fitted.estimates.status <= Status.BOUNDARY
    places = is_good[source].nonzero()[:, 0]
    columns = is_good.nonzero()[:, 0].tolist()
    for owners, ((found, loglik),) in _refits([fitted], simulate, columns, draws, seed, progress):
        found.status.masked_fill_(loglik.isnan(), Status.FAILED.value)
        estimates.put(places[: len(owners)], found)
        places = places[len(owners) :]
    has_failed = estimates.status > Status.BOUNDARY
    estimates.params.masked_fill_(has_failed[:, None], torch.nan)
    _warn_of_failures(panel.series, (has_failed.view(count, draws).sum(1) * is_good).cpu().numpy(), draws, 0.0)
    before_update = None if fitted.before_update is None else fitted.before_update[source]
    return Refitted(fitted.model, _repeated(panel, draws), estimates, fitted.backend, False, {}, before_update)


def _repeated(panel: Panel, times: int) -> Panel:
    """A lone series is not copied."""

    def repeat(rows: Tensor) -> Tensor:
        by_series = rows.transpose(0, 1)
        return by_series[:, None].expand(-1, times, *by_series.shape[1:]).flatten(0, 1).transpose(0, 1)

    rows = Values({name: repeat(values) for name, values in panel.rows.items()})
    positions = np.broadcast_to(panel.positions[..., None], (*panel.positions.shape, times))
    series = pd.MultiIndex.from_product([panel.series.to_flat_index(), range(times)], names=["series", "draw"])
    lengths = panel.lengths.repeat_interleave(times)
    is_batch = panel.maturities is not None
    return Panel(rows, lengths, positions.reshape(len(positions), -1), panel.index, series, panel.maturities, is_batch)


def _warn_of_failures(series: pd.Index, failed: np.ndarray, draws: int, tolerated: float) -> None:
    places = [
        f"{label(name)} ({count:,})" for name, count in zip(series, failed, strict=True) if count > tolerated * draws
    ]
    if places:
        warn(
            f"some of the {draws:,} draws could not be refitted, and were left out: {list_some(places)}",
            EstimationWarning,
        )
