"""In-sample comparisons between fits to the same data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from torchvol.base.fit import Fit
from torchvol.base.registry import CLASSES
from torchvol.errors import EstimationWarning, check_count, list_some, warn
from torchvol.evaluation.bootstrap import ratio_test
from torchvol.evaluation.losses import LOSSES
from torchvol.models.dcc.fit import PortfolioFit
from torchvol.models.stochastic.posterior import Posterior, at_estimates

AnyFit = Fit | Posterior | PortfolioFit


def portfolio_statistics(fit: PortfolioFit) -> dict[str, Any]:
    """The joint likelihood and its criteria. They count the parameters of the margins, of the dynamics and of S."""
    margins = fit.margins
    members = int(margins.converged.sum())
    of_dynamics = len(fit.model.param_names) - len(fit.model._spec.held)
    count = margins._free_parameters[margins.converged].sum() + of_dynamics + members * (members - 1) // 2
    if fit.model.dist == "t":
        # The joint density takes the place of the margins' own.
        count -= members * len(margins.model.density.parameters)
    nobs = int(margins.residuals.notna().any(axis=1).sum())
    criteria = {"aic": 2 * count - 2 * fit.loglik, "bic": np.log(max(1, nobs)) * count - 2 * fit.loglik}
    return {"status": fit.status, "nobs": nobs, "parameters": count, "loglik": fit.loglik, **criteria}


def _compare_portfolios(fits: Mapping[str, Any]) -> pd.DataFrame:
    margins = {name: fit.margins for name, fit in fits.items()}
    _check_same_data(margins)
    warn_of_updates(margins)
    if len({tuple(fit.converged) for fit in margins.values()}) > 1 or not _have_same_rows(margins):
        warn("these portfolio fits leave out different assets or dates, which tilts the comparison", EstimationWarning)
    index = pd.MultiIndex.from_product([list(fits), ["all"]], names=["model", "series"])
    table = pd.DataFrame(map(portfolio_statistics, fits.values()), index)
    ranks = table[["aic", "bic"]][[fit.converged for fit in fits.values()]].rank()
    return table.assign(
        log_odds=(table["bic"].iloc[0] - table["bic"]) / 2, aic_rank=ranks["aic"], bic_rank=ranks["bic"]
    )


def _check_same_data(fits: Mapping[str, Fit]) -> None:
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError("fits must be a dict by name of fits or posteriors, or of portfolio fits alone")
    first, *others = (fit._panel for fit in fits.values())
    for name, panel in zip(list(fits)[1:], others, strict=True):
        observed_columns = first.rows.keys() & panel.rows.keys() & {"y", "realized"}
        if not panel.series.equals(first.series) or not all(
            np.array_equal(panel.rows[key].cpu(), first.rows[key].cpu(), equal_nan=True) for key in observed_columns
        ):
            raise ValueError(
                f"{name} was fitted to other data than {next(iter(fits))}, so their likelihoods can't be compared"
            )


def _have_same_rows(fits: Mapping[str, Fit]) -> bool:
    return (
        len(
            {
                fit._dynamics.recursion.lags + (getattr(fit.model, "startup", "") == "unconditional")
                for fit in fits.values()
            }
        )
        == 1
    )


def warn_of_updates(fits: Mapping[str, Fit]) -> None:
    """Criteria and tests take a likelihood for the highest on its rows, which that of an updated fit is not."""
    if updated := [name for name, fit in fits.items() if fit._fitted.estimated and fit._fitted.has_later_rows]:
        warn(
            f"{list_some(updated)}: the likelihood and the count of rows include those that `update` added, but the "
            "estimates and their errors do not. Fit again to all the rows, or use the fit from before the update",
            EstimationWarning,
        )


def are_of_different_data(fits: Mapping[str, Fit]) -> bool:
    return len({fit._dynamics.recursion.likelihood_of for fit in fits.values()}) > 1


def _of_returns(fit: Fit) -> pd.Series:
    """The part of the log-likelihood that is the returns' own."""
    part = fit._fitted.filtered.get("returns_loglik") if fit.model._needs.realized else None
    return fit.loglik if part is None else fit._by_series(part.sum(0), "loglik")


def compare(fits: Mapping[str, AnyFit]) -> pd.DataFrame:
    """Information criteria and ranks of `fits`, a dict of fits to the same data.

    A `Posterior` is taken at its means. Portfolio fits are compared with each other, by their joint likelihoods.

    Returns:
        A table indexed by (model, series). A fit that did not converge has no rank. `log_odds` is Schwarz's
        approximation against the first model. `r2` (adjusted), `rmse` and `mae` judge the conditional variance by the
        squared residuals. Where only some of the likelihoods are of a realized variance, each gives just its part for
        the returns.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> fits = {"normal": tv.GARCH().fit(returns), "t": tv.GARCH(dist="t").fit(returns)}
        >>> tv.compare(fits).loc["t", "bic_rank"].tolist()
        [1.0, 1.0]
    """
    if isinstance(fits, Mapping) and fits and all(isinstance(fit, PortfolioFit) for fit in fits.values()):
        return _compare_portfolios(fits)
    return _compare({name: at_estimates(fit) for name, fit in fits.items()} if isinstance(fits, Mapping) else fits)


def _compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    _check_same_data(fits)
    warn_of_updates(fits)
    if not _have_same_rows(fits):
        warn(
            "these models leave different numbers of first observations unscored, which tilts the comparison",
            EstimationWarning,
        )
    if by_returns := are_of_different_data(fits):
        warn(
            "these likelihoods are of different data, so only their parts for the returns are compared",
            EstimationWarning,
        )
    tables = list[pd.DataFrame]()
    for fit in fits.values():
        loglik = _of_returns(fit) if by_returns else fit.loglik
        table = pd.concat([fit.status, fit.nobs, fit._free_parameters, loglik, *fit._criteria(loglik)], axis=1)
        table["log_odds"] = ((tables or [table])[0]["bic"] - table["bic"]) / 2
        if fit.model.takes != "yields":
            variance = fit.variance
            varies = variance.std() > 1e-12 * variance.mean()
            explained = (fit.residuals.loc[:, varies] ** 2).corrwith(variance.loc[:, varies]).reindex(table.index) ** 2
            table["r2"] = 1 - (1 - explained) * (fit.nobs - 1) / (fit.nobs - 2)
            for loss in (LOSSES["rmse"], LOSSES["mae"]):
                table[loss.name] = loss.of_mean(loss.terms(variance, fit.residuals**2).mean())
        tables.append(table)
    whole = pd.concat(tables, keys=list(fits), names=["model", "series"])
    converged = np.concatenate([fit.converged for fit in fits.values()])
    ranks = whole[["aic", "bic"]][converged].groupby(level="series", sort=False).rank()
    return whole.assign(aic_rank=ranks["aic"], bic_rank=ranks["bic"])


def _estimated(fit: Fit) -> int:
    return len(fit.model.param_names) - len(fit.model._held)


def likelihood_ratio(
    restricted: Fit, full: Fit, *, bootstrap: int = 0, seed: int | None = 0, progress: bool | None = None
) -> pd.DataFrame:
    """Test the fit `restricted` against `full`, a fit to the same data of a model that contains it.

    Args:
        bootstrap: The draws of a parametric bootstrap, such as 999. That many series are simulated from the restricted
            fit, and both models are fitted to each. Its p-value also holds between numbers of regimes, and on a bound.
        seed, progress: As in `Fit.bootstrap`.

    Returns:
        The `statistic`, its degrees of `freedom` and its `p_value` for each series. A bootstrap adds the `draws` that
        were used, and how many `failed`. Without one the p-value is the χ² one. That is NaN where the
        statistic is not χ²: between different numbers of regimes or factors, for a regularized or targeted fit, and
        with a warning for built-in models that are not nested. Where the restriction is a bound, such as alpha = 0 or
        normal against t, it is about twice too large.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.likelihood_ratio(tv.GARCH().fit(returns), tv.GJR().fit(returns)).round(2)
             statistic  freedom  p_value
        KO        6.46        1     0.01
        JPM      23.28        1     0.00
    """
    fits = {"restricted": restricted, "full": full}
    if not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError("restricted and full must be Fit objects. For posteriors and portfolio fits, use tv.compare")
    check_count("bootstrap", bootstrap, 0)
    _check_same_data(fits)
    freedom = _estimated(full) - _estimated(restricted)
    if freedom <= 0 or not _have_same_rows(fits) or are_of_different_data(fits):
        advice = ""
        if freedom > 0 and not _have_same_rows(fits):
            advice = (
                ". These begin on different rows. For the restricted one, hold the full model's further parameters "
                "at 0, as in GARCH(ar=1).hold(ar1=0)"
            )
        raise ValueError(
            f"the full model must have more parameters than the restricted one, and score the same observations{advice}"
        )
    why = why_not_nested(restricted.model, full.model)
    if bootstrap and not why and any(fit._fitted.has_later_rows for fit in fits.values()):
        raise ValueError("a bootstrap needs fits to all their data, and one of these was updated; fit it again")
    warn_of_updates(fits)
    statistic = 2 * (full.loglik - restricted.loglik).where(full.converged & restricted.converged)
    if why:
        warn(f"these models are not nested, so there is no p-value: {why}. Use tv.compare", EstimationWarning)
    elif (statistic < -0.01).any():
        warn(
            "the full model fits worse than the restricted one: they are not nested, or it needs more starts",
            EstimationWarning,
        )
    counts = ("regimes", "factors", "components")
    regular = all(getattr(full.model, name, 1) == getattr(restricted.model, name, 1) for name in counts)
    regular &= not any(
        getattr(fit.model, option, False) for fit in fits.values() for option in ("regularize", "targeting")
    )
    p_value = special.chdtrc(freedom, statistic.clip(lower=0)) if regular and not why else np.nan
    table = pd.DataFrame({"statistic": statistic, "freedom": freedom, "p_value": p_value})
    if not bootstrap or why:
        return table
    bootstrapped = ratio_test(
        restricted._fitted, full._fitted, restricted._simulated_like, statistic, bootstrap, seed, progress
    )
    return table.assign(**bootstrapped)


def _contains(full: str, restricted: str) -> bool:
    return full == restricted or any(_contains(case, restricted) for case in CLASSES[full]._special_cases)


def why_not_nested(restricted: Any, full: Any) -> str:
    """Why one is no special case of the other, or "". A user's own classes are taken on trust."""
    if any(model._dynamics.plan.is_shared for model in (restricted, full)):
        return "a series' own likelihood is not maximized where all series share their estimates"
    if not all(type(model).__module__.startswith("torchvol.") for model in (restricted, full)):
        return ""
    family = type(restricted).__name__
    if not _contains(type(full).__name__, family):
        return f"{family} is no special case of {type(full).__name__}"
    # Where both classes have a rule for an option, that of the restricted one holds.
    owners = [*reversed(type(full).__mro__), *reversed(type(restricted).__mro__)]
    rules = {name: rule for owner in owners for name, rule in vars(owner).get("_nesting", {}).items()}
    for name, rule in rules.items():
        if why := rule(name, restricted._settings, full._settings):
            return why
    for kind, names in restricted._needs.regressors.items():
        if lacking := [name for name in names if name not in full._needs.regressors.get(kind, ())]:
            return f"the full model lacks the regressor {lacking[0]!r}"
    for name, value in full._held:
        if dict(restricted._held).get(name, None if name in restricted.param_names else 0.0) != value:
            return f"only the full model holds {name} at {value:g}"
    return ""
