"""What the commands do. Each gives its exit status."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchvol.api import backtest as backtesting
from torchvol.api.models.registry import REGISTRY
from torchvol.cli import inputs, outputs
from torchvol.cli.data import Flags, load_data, load_data_and_proxy, load_forecasts
from torchvol.cli.printing import exit_status, show, show_backtest
from torchvol.cli.wording import for_the_command_line
from torchvol.forecasting.outlook import Outlook
from torchvol.models.core import DENSITIES
from torchvol.reading.request import KINDS
from torchvol.storage import folders


def _estimate_each(
    flags: Flags, kind: str, options: Mapping[str, Any], estimate: Callable[[Any, pd.DataFrame], Any]
) -> int:
    """Estimate, print and save each model. One result is saved in `--out` itself, and several in subfolders."""
    models, levels = inputs.named_models(flags["models"]), flags.get("levels") or ()
    takes = next(iter(models.values())).takes
    horizon = 1 if flags["horizon"] is None and levels else flags["horizon"]
    if horizon is not None:
        Outlook.checked(horizon, levels, None, 0)
    if levels and takes == "yields":
        raise ValueError("yield models have no value at risk; leave out --level")
    if kind == "posterior":
        inputs.check_can_be_sampled(models)
    data, out = load_data(flags, takes), flags["out"] and Path(flags["out"])
    identity = {"data": outputs.frame_fingerprint(data), "models": list(models), "options": {"kind": kind, **options}}
    alone = len(models) == 1
    if out:
        folders.check_claimable(out, kind if alone else "collection", identity)

    results, forecasts = {}, {}
    for name, model in models.items():
        results[name] = estimate(model, data)
        print(for_the_command_line(results[name].summary()), end="\n\n")
        if horizon is not None:
            # Only the fits of series models take levels.
            forecasts[name] = results[name].forecast(horizon, levels) if levels else results[name].forecast(horizon)
            show(f"Forecasts of {name}", forecasts[name], index=False)
    if kind == "fit" and not alone:
        show("BIC (lower is better)", pd.DataFrame({name: fit.bic for name, fit in results.items()}))

    if out and alone:
        results[name]._save(out, identity)
        outputs.publish(out, results)
    elif out:
        collection = outputs.Collection(out, identity)
        for name, result in results.items():
            collection.add(name, result)
        collection.finish({}, None)
    for name, table in forecasts.items() if out else ():
        outputs.export(out, f"{kind} {name} forecasts", table)
    return exit_status(results.values())


def fit(flags: Flags) -> int:
    start, starts = inputs.start_values(flags["start"] or ()), flags["starts"]
    if start:
        inputs.check_start(start, inputs.named_models(flags["models"]).values())
    with inputs.resources(flags) as where:

        def estimate(model: Any, data: pd.DataFrame) -> Any:
            return model.fit(data, start=inputs.start_for(model, start), starts=starts, **where)

        return _estimate_each(flags, "fit", {"starts": starts} | ({"start": start} if start else {}), estimate)


def sample(flags: Flags) -> int:
    options = {name: flags[name] for name in ("draws", "burn", "thin", "chains", "seed", "prior")}
    where = {"device": inputs.chosen_device(flags), "progress": flags["progress"]}
    return _estimate_each(flags, "posterior", options, lambda model, data: model.sample(data, **options, **where))


def backtest(flags: Flags) -> int:
    models = inputs.named_models(flags["models"])
    data, proxy = load_data_and_proxy(flags, next(iter(models.values())).takes)
    options = {name: flags[name] for name in ("window", "step", "horizon", "expanding", "starts", "seed", "out")}
    options |= {
        "on_failure": flags["on_failure"],
        "refit_every": flags["refit_every"] or None,
        "levels": flags["levels"] or (),
    }
    forecasts = load_forecasts(flags, models)
    resumed = flags["out"] and (Path(flags["out"]) / folders.MANIFEST).exists()
    with inputs.resources(flags) as where:
        began = time.perf_counter()
        result = backtesting.backtest(models, data, **options, **where)
        seconds = time.perf_counter() - began
    result = outputs.with_forecasts(result, forecasts)
    show_backtest(result, proxy)
    speed = f", some or all from {flags['out']}" if resumed else f": {len(result.fits) / seconds:,.0f} fits per second"
    print(f"{len(result.fits):,} fits in {seconds:.1f} s{speed}.")
    if flags["out"]:
        outputs.publish(Path(flags["out"]), {"backtest": result}, proxy)
    return exit_status([result])


def report(flags: Flags) -> int:
    outputs.republish(Path(flags["folder"]), load_forecasts(flags))
    return 0


def models(flags: Flags) -> int:
    made = sorted(((name, make()) for name, make in REGISTRY.items()), key=lambda pair: KINDS.index(pair[1].takes))
    rows = {name: (model.takes, repr(model), " ".join(model.param_names)) for name, model in made}
    widths = [max(map(len, column)) for column in (rows, *zip(*rows.values(), strict=True))]
    for name, row in {"name": ("takes", "in Python", "parameters"), **rows}.items():
        print("  ".join(cell.ljust(width) for cell, width in zip((name, *row), widths, strict=True)).rstrip())
    print(
        f"\nAdd a count of regimes or factors, a density ({', '.join('-' + name for name in DENSITIES)}), and options:"
    )
    print("  vasicek2   klaassen-t   markov3-t   gjr-skewt:q=2,ar=1   garch-t:hold.nu=6   cir2:correlated=true")
    return 0
