"""What the commands do. Each gives its exit status."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchvol.api import backtest as backtesting
from torchvol.api.comparing import compare
from torchvol.base.registry import REGISTRY
from torchvol.cli import inputs, outputs, report_options
from torchvol.cli.data import Flags, load_data_and_proxy, load_forecasts
from torchvol.cli.extras import Extras, sources_in
from torchvol.cli.looking_ahead import Ahead
from torchvol.cli.printing import exit_status, show, show_backtest
from torchvol.cli.wording import for_the_command_line
from torchvol.core import DENSITIES
from torchvol.models.dcc.dcc import PORTFOLIO_MODELS, PortfolioModel
from torchvol.reading.request import KINDS
from torchvol.storage import folders


def _loaded(flags: Flags, models: Mapping[str, Any]) -> tuple[Extras, pd.DataFrame]:
    data, proxy = load_data_and_proxy(flags, next(iter(models.values())).takes)
    return Extras.load(flags, models, sources_in(flags, models), data, proxy)


def _estimate_each(flags: Flags, kind: str, options: Mapping[str, Any], estimate: Callable[..., Any]) -> int:
    """Estimate, print and save each model. One result is saved in `--out` itself, and several in subfolders."""
    models = inputs.named_models(flags["models"])
    out = flags["out"] and Path(flags["out"])
    ahead = Ahead(**{name: flags[name] for name in vars(Ahead()) if flags.get(name) is not None})
    ahead.check(next(iter(models.values())).takes, bool(out))
    if kind == "posterior":
        inputs.check_can_be_sampled(models)
    extras, data = _loaded(flags, models)
    futures = {name: extras.for_forecast(name, ahead.steps) for name in models}
    fingerprint = outputs.fingerprint_with(data, extras.record())
    identity = {"data": fingerprint, "models": list(models), "options": {"kind": kind, **options}}
    alone = len(models) == 1
    if out:
        saved_as = "portfolio" if isinstance(next(iter(models.values())), PortfolioModel) else kind
        folders.check_claimable(out, saved_as if alone else "collection", identity)

    results = {}
    tables = dict[str, pd.DataFrame]()
    forecasts = dict[str, pd.DataFrame]()
    for name, model in models.items():
        results[name] = estimate(model, extras.data_for(name, data), **extras.for_fit(name))
        print(for_the_command_line(results[name].summary()), end="\n\n")
        found = ahead.tables(name, results[name], **futures[name])
        if "forecasts" in found:
            forecasts[name] = found["forecasts"]
        tables |= {f"{kind} {name} {title}": table for title, table in found.items()}
    if len(fits := {name: result for name, result in results.items() if result._saved_kind == "fit"}) > 1:
        bic = compare(fits)["bic"].unstack("model", sort=False)
        show("BIC (lower is better)", bic.rename_axis(index=None, columns=None))

    shown = {"series": flags["series"], "weights": extras.weights, "levels": ahead.levels}
    shown |= {"shocks": ahead.shocks, "forecasts": forecasts}
    if out and alone:
        results[name]._save(out, identity)
        report_options.remember(out, shown | {"name": name})
        outputs.publish(out, results, **shown)
    elif out:
        collection = outputs.Collection(out, identity)
        for name, result in results.items():
            collection.add(name, result)
        collection.finish({}, None, {}, **shown)
    for title, table in tables.items() if out else ():
        outputs.export(out, title, table)
    return exit_status(results.values())


def fit(flags: Flags) -> int:
    start = inputs.start_values(flags["start"] or ())
    starts = flags["starts"]
    if start:
        inputs.check_start(start, inputs.named_models(flags["models"]).values())
    with inputs.resources(flags) as where:

        def estimate(model: Any, data: pd.DataFrame, **given: Any) -> Any:
            device = inputs.chosen_device(flags, data.shape[1])
            return model.fit(data, start=inputs.start_for(model, start), starts=starts, device=device, **given, **where)

        return _estimate_each(flags, "fit", {"starts": starts} | ({"start": start} if start else {}), estimate)


def sample(flags: Flags) -> int:
    options = {name: flags[name] for name in ("draws", "burn", "thin", "chains", "seed", "prior")}

    def estimate(model: Any, data: pd.DataFrame) -> Any:
        device = inputs.chosen_device(flags, data.shape[1] * options["chains"])
        return model.sample(data, **options, device=device, progress=flags["progress"])

    return _estimate_each(flags, "posterior", options, estimate)


def backtest(flags: Flags) -> int:
    models = inputs.named_models(flags["models"])
    inputs.check_loss(flags["loss"], flags["levels"] or (), next(iter(models.values())).takes)
    extras, data = _loaded(flags, models)
    proxy = extras.realized
    options = {name: flags[name] for name in ("window", "step", "horizon", "expanding", "starts", "seed", "out")}
    options |= {
        **extras.for_backtest(list(models)),
        "shocks": flags["shocks"],
        "on_failure": flags["on_failure"],
        "refit_every": flags["refit_every"] or None,
        "levels": flags["levels"] or (),
    }
    forecasts = load_forecasts(flags, models)
    resumed = flags["out"] and (Path(flags["out"]) / folders.MANIFEST).exists()
    with inputs.resources(flags) as where:
        device = inputs.device_of_backtest(flags, data, options["window"], options)
        began = time.perf_counter()
        result = backtesting.backtest(models, data, **options, device=device, **where)
        seconds = time.perf_counter() - began
    result = outputs.with_forecasts(result, forecasts)
    show_backtest(result, proxy, flags["loss"])
    speed = f", some or all from {flags['out']}" if resumed else f": {len(result.fits) / seconds:,.0f} fits per second"
    print(f"{len(result.fits):,} fits in {seconds:.1f} s{speed}.")

    def print_times() -> None:
        reporting = time.perf_counter() - began - seconds
        print(f"Time: {began - flags['began']:.1f} s starting, {seconds:.1f} s fitting, {reporting:.1f} s reporting.")

    if flags["out"]:
        shown = {"proxy": proxy, "loss": flags["loss"], "series": flags["series"]}
        report_options.remember(Path(flags["out"]), shown | {"added": forecasts})
        outputs.publish(Path(flags["out"]), {"backtest": result}, before_path=print_times, **shown)
    else:
        print_times()
    return exit_status([result])


def report(flags: Flags) -> int:
    outputs.republish(Path(flags["folder"]), flags)
    return 0


def models(flags: Flags) -> int:
    makers: dict[str, Any] = {**REGISTRY, **PORTFOLIO_MODELS}
    made = sorted(((name, make()) for name, make in makers.items()), key=lambda pair: KINDS.index(pair[1].takes))
    rows = {name: (model.takes, repr(model), " ".join(model.param_names)) for name, model in made}
    widths = [max(map(len, column)) for column in (rows, *zip(*rows.values(), strict=True))]
    for name, row in {"name": ("takes", "in Python", "parameters"), **rows}.items():
        print("  ".join(cell.ljust(width) for cell, width in zip((name, *row), widths, strict=True)).rstrip())
    print(
        f"\nAdd a count of regimes or factors, a density ({', '.join('-' + name for name in DENSITIES)}), and options:"
    )
    print("  vasicek2   klaassen-t   markov3-t   gjr-skewt:q=2,ar=1   garch-t:hold.nu=6   cir2:correlated=true")
    print("  har:lags=1/5/22/66   dcc-t:margins=gjr-t,margins.ar=1")
    return 0
