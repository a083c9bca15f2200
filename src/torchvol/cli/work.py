"""What the commands do. Each gives its exit status."""

import sys
import time

import pandas as pd

from torchvol.api import backtest as backtesting
from torchvol.api.catalog import REGISTRY
from torchvol.cli.inputs import Flags, chosen_device, load_data, named_models
from torchvol.estimation.estimates import GOOD_STATUSES
from torchvol.estimation.forecasting import Outlook
from torchvol.evaluation.losses import league_table
from torchvol.models.densities import DENSITIES

NOTHING_FITTED = 1


def show(title: str, table: pd.DataFrame, *, index: bool = True) -> None:
    print(f"{title}\n{table.to_string(index=index, float_format='{:.6g}'.format, na_rep='-')}\n")


def exit_status(any_converged: bool) -> int:
    if not any_converged:
        print("error: no series could be fitted", file=sys.stderr)
    return 0 if any_converged else NOTHING_FITTED


def fit(flags: Flags) -> int:
    models, levels = named_models(flags["models"]), flags["levels"] or ()
    horizon = 1 if flags["horizon"] is None and levels else flags["horizon"]
    if horizon is not None:
        Outlook.checked(horizon, levels, None, 0)
    data = load_data(flags, next(iter(models.values())).takes)
    options = {"device": chosen_device(flags), "progress": flags["progress"], "starts": flags["starts"]}
    fits = {}
    for name, model in models.items():
        fits[name] = model.fit(data, **options)
        print(fits[name].summary(), end="\n\n")
        if horizon is not None:
            show(f"Forecasts of {name}", fits[name].forecast(horizon, levels), index=False)
    if len(fits) > 1:
        show("BIC (lower is better)", pd.DataFrame({name: result.bic for name, result in fits.items()}))
    return exit_status(any(result.converged.any() for result in fits.values()))


def backtest(flags: Flags) -> int:
    models = named_models(flags["models"])
    data = load_data(flags, next(iter(models.values())).takes)
    options = {name: flags[name] for name in ("window", "step", "horizon", "expanding", "starts", "progress")}
    began = time.perf_counter()
    result = backtesting.backtest(
        models,
        data,
        refit_every=flags["refit_every"] or None,
        levels=flags["levels"] or (),
        device=chosen_device(flags),
        **options,
    )
    seconds = time.perf_counter() - began
    losses = result.evaluate()
    show("Losses averaged over series, best first", league_table(losses))
    used, dropped = (int(losses[name].sum()) // len(models) for name in ("count", "dropped"))
    print(f"Compared on the {used:,} forecasts that all models share; {dropped:,} dropped.")
    print(f"{len(result.fits):,} fits in {seconds:.1f} s: {len(result.fits) / seconds:,.0f} fits per second.")
    return exit_status(result.fits["status"].isin(GOOD_STATUSES).any())


def list_models() -> int:
    models = {name: make() for name, make in REGISTRY.items()}
    rows = {name: (model.takes, repr(model), " ".join(model.param_names)) for name, model in models.items()}
    widths = [max(map(len, column)) for column in (rows, *zip(*rows.values(), strict=True))]
    for name, row in {"name": ("takes", "in Python", "parameters"), **rows}.items():
        print("  ".join(cell.ljust(width) for cell, width in zip((name, *row), widths, strict=True)).rstrip())
    print(f"\nAdd a density ({', '.join('-' + name for name in DENSITIES)}) and options: garch-t, gjr-skewt:p=2,ar=1")
    return 0
