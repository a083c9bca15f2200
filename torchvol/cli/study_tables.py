"""The tables that a study or a command makes from its fits. They have plain columns, so that they can be saved."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from torchvol.api.comparing import likelihood_ratio
from torchvol.base.fit import Fit
from torchvol.core import SeriesRecursion
from torchvol.data import label
from torchvol.evaluation.losses import LOSSES
from torchvol.fitting.binding import bind
from torchvol.fitting.likelihood import Likelihood

_IN_SAMPLE = ("mse", "rmse", "mae")
_QUANTILES = {"5%": 0.05, "95%": 0.95}


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """Its index as columns of text."""
    labels = table.index.to_frame(index=False).map(label)
    return pd.concat([labels, table.reset_index(drop=True)], axis=1)


def ratio_table(fits: Mapping[str, Fit], pairs: Sequence[Sequence[str]], **how: Any) -> pd.DataFrame | None:
    tests = {tuple(pair): likelihood_ratio(*(fits[name] for name in pair), **how) for pair in pairs}
    return flat(pd.concat(tests, names=["restricted", "full", "series"])) if tests else None


def interval_table(fit: Fit, draws: int, seed: int, progress: bool | None) -> pd.DataFrame:
    by_series = fit.bootstrap(draws, seed, progress=progress).params.groupby(level="series", sort=False)
    columns = {"estimate": fit.params, **{name: by_series.quantile(share) for name, share in _QUANTILES.items()}}
    table = pd.DataFrame(
        {name: its.to_numpy().ravel() for name, its in (columns | {"draws": by_series.count()}).items()}
    )
    return flat(
        table.set_axis(pd.MultiIndex.from_product([fit.params.index, fit.params], names=["series", "parameter"]))
    )


def losses_in_sample(fits: Mapping[str, Fit], periods: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """The conditional variances against the squared residuals, averaged over the series, with each model's ranks."""
    rows = {}
    for period, bounds in periods.items():
        for name, fit in fits.items():
            span = slice(*(bound and str(bound) for bound in bounds))
            variance = fit.variance.loc[span]
            squares = fit.residuals.loc[span] ** 2
            if not (count := variance.count()).any():
                continue
            varies = variance.std() > 1e-12 * variance.mean()
            explained = squares.loc[:, varies].corrwith(variance.loc[:, varies]) ** 2
            losses = {key: LOSSES[key].of_mean(LOSSES[key].terms(variance, squares).mean()) for key in _IN_SAMPLE}
            losses["r2"] = 1 - (1 - explained) * (count - 1) / (count - 2)
            rows[period, name] = {key: values.mean() for key, values in losses.items()}
    if not rows:
        return pd.DataFrame()
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(["period", "model"])
    return flat(table.join(table[["rmse", "mae"]].groupby(level="period").rank().add_suffix("_rank")))


def with_mean_of(source: Any, models: Mapping[str, Any], data: pd.DataFrame) -> dict[str, Any]:
    """The models with their means held at the source's least squares, so that all have the same residuals."""
    dynamics, panel = bind(source, data, "cpu")
    if data.shape[1] > 1 or not isinstance(dynamics.recursion, SeriesRecursion):
        raise ValueError("mean_from is for one series of returns or rates; choose one with --column")
    estimates = Likelihood.of(dynamics, panel.sample("auto")).summary.ols[0].tolist()
    values = dict(zip(dynamics.recursion.regression.names, estimates, strict=True))
    held = {}
    for name, model in models.items():
        terms = [term for term in model._dynamics.recursion.regression.names if term in model.param_names]
        held[name] = model.hold(**{term: values.get(term, 0.0) for term in terms})
    return held
