"""`torchvol run`: the fits, samples and backtests of a study, and one report on them all."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

from torchvol.api.backtest import backtest
from torchvol.api.comparing import compare
from torchvol.cli import inputs, outputs
from torchvol.cli.data import EXAMPLE, Flags, between, load_data_and_proxy, load_forecasts
from torchvol.cli.extras import Extras
from torchvol.cli.looking_ahead import Ahead
from torchvol.cli.printing import exit_status, show, show_backtest
from torchvol.cli.study import BacktestPlan, Study, read_study
from torchvol.data import admit, label
from torchvol.errors import DataWarning, list_some, warn
from torchvol.evaluation.losses import applicable_loss

_LATER_KEYS = {"table", "realized", "weights", "start", "on_failure", "shocks", "inputs", "lag"}


def run(flags: Flags) -> int:
    path = Path(flags["config"])
    study = read_study(path)
    by_spec = inputs.named_models(list(study.models.values()))
    models: dict[str, Any] = {name: by_spec[spec] for name, spec in study.models.items()}
    if study.sample:
        inputs.check_can_be_sampled({name: models[name] for name in study.sample.models})
    if study.fit and study.fit.start:
        inputs.check_start(study.fit.start, models.values())
    takes = next(iter(models.values())).takes
    settings = _data_flags(study, path, flags)
    inputs.check_loss(study.loss, [level for plan in study.backtest for level in plan.levels], takes)
    ahead = Ahead(seed=study.seed, **(study.fit.model_dump(include=set(vars(Ahead()))) if study.fit else {}))
    ahead.check(takes, bool(flags["out"]))
    data, proxy = load_data_and_proxy(settings, takes)
    if proxy is None and 0 < len(unfed := [name for name in models if models[name]._needs.realized]) < len(models):
        print(f"left out, since the data hold no realized variance: {list_some(unfed)}", file=sys.stderr)
        models = {name: model for name, model in models.items() if name not in unfed}

    def among(listed: list[str] | None) -> list[str]:
        return [name for name in listed or models if name in models]

    sources = {
        name: {key: [_beside(path, source) for source in listed] for key, listed in study.inputs[name] if listed}
        for name in among(list(study.inputs))
        if name in study.inputs
    }
    extras, data = Extras.load({**settings, "lag": study.lag}, models, sources, data, proxy)
    data = data.iloc[-(study.select.last_rows or len(data)) :]
    for name, model in models.items():
        admit(model._needs, extras.data_for(name, data), **extras.for_fit(name))
    listed = [f"{name}={path.parent / file}" for name, file in study.forecasts.items()]
    forecasts = load_forecasts({**flags, "forecasts": flags["forecasts"] or listed}, models)
    if forecasts and not study.backtest:
        raise ValueError(f"your own forecasts need a backtest to join, and {path} has none")
    plans = [plan for plan in study.backtest if among(plan.models)]
    windows = [(plan, found) for plan in plans if (found := _rows_and_window(plan, data)) is not None]
    identity = {
        "data": outputs.fingerprint_with(data, extras.record()),
        "proxy": outputs.frame_fingerprint(proxy),
        "study": _record(study),
    }
    collection = outputs.Collection(flags["out"] and Path(flags["out"]), identity)

    print(
        f"{study.title}: {data.shape[1]} series, {len(data):,} rows "
        f"from {label(data.index[0])} to {label(data.index[-1])}\n"
    )
    with inputs.resources(flags) as where:
        if study.fit:
            for name in among(study.fit.models):
                start = inputs.start_for(models[name], study.fit.start)
                options: dict[str, Any] = {
                    "starts": study.fit.starts,
                    "device": inputs.chosen_device(flags, data.shape[1]),
                }
                fit = models[name].fit(
                    extras.data_for(name, data), start=start, **options, **extras.for_fit(name), **where
                )
                collection.add(name, fit)
                if fit._saved_kind == "portfolio":
                    print(fit.summary(), end="\n\n")
                tables = ahead.tables(name, fit, **extras.for_forecast(name, ahead.steps))
                collection.tables |= {f"fit {name} {title}": table for title, table in tables.items()}
            if fits := {name: fit for name, fit in collection.results.items() if fit._saved_kind == "fit"}:
                show("In sample", compare(fits).drop(columns="nobs"))
        for name in study.sample.models if study.sample else ():
            assert study.sample is not None
            options = study.sample.model_dump(exclude={"models"})
            options["device"] = inputs.chosen_device(flags, data.shape[1] * study.sample.chains)
            collection.add(
                f"{name} (Gibbs)",
                posterior := models[name].sample(
                    extras.data_for(name, data), seed=study.seed, progress=flags["progress"], **options
                ),
            )
            print(posterior.summary(), end="\n\n")
        for plan, (rows, window) in windows:
            options = plan.model_dump(
                include={"step", "horizon", "expanding", "levels", "starts", "on_failure", "shocks"}
            )
            options |= {
                **extras.for_backtest(among(plan.models)),
                "refit_every": plan.refit_every or None,
                "seed": study.seed,
                "out": collection.place_for(plan.name),
            }
            options["device"] = inputs.device_of_backtest(flags, rows, window, options)
            result = backtest({name: models[name] for name in among(plan.models)}, rows, window, **options, **where)
            collection.add(plan.name, outputs.with_forecasts(result, forecasts))
            print(f"Out of sample: {plan.name}")
            show_backtest(collection.results[plan.name], proxy, applicable_loss(study.loss, plan.levels))
            print()
    if not collection.results:
        raise ValueError(f"no part of {path} applies to these data")
    periods = {
        name: list(map(str, bounds))
        for name, bounds in study.periods.items()
        if isinstance(data.index, pd.DatetimeIndex)
    }
    ratios = study.fit and [pair for pair in study.fit.likelihood_ratios if among(pair) == pair]
    collection.finish(
        {"title": study.title, "periods": periods, "likelihood_ratios": ratios, "loss": study.loss},
        proxy,
        forecasts,
        series=settings.get("series"),
        weights=extras.weights,
        levels=ahead.levels,
        shocks=ahead.shocks,
        forecasts={
            name: its
            for name in collection.results
            if (its := collection.tables.get(f"fit {name} forecasts")) is not None
        },
    )
    return exit_status(collection.results.values())


def _beside(config: Path, source: str) -> str:
    """A file is relative to the config. Any other source is a column."""
    return str(config.parent / source) if (config.parent / source).is_file() else source


def _record(study: Study) -> dict[str, Any]:
    """Options newer than the saved format are left out at their defaults, so older folders still match."""
    # These change nothing that is saved.
    record = study.model_dump(
        mode="json", exclude={"forecasts": True, "loss": True, "series": True, "fit": set(vars(Ahead()))}
    )
    parts: list[tuple[Any, Any]] = [(record, study), (record["data"], study.data), (record["fit"], study.fit)]
    for table, part in [*parts, *zip(record["backtest"], study.backtest, strict=True)]:
        for name in _LATER_KEYS & (table or {}).keys():
            if table[name] == type(part).model_fields[name].default:
                del table[name]
    return record


def _data_flags(study: Study, path: Path, flags: Flags) -> Flags:
    """The study's own file and selection, unless `--data` replaces them. A flag beats the file."""
    source = study.data
    settings: dict[str, Any] = study.select.model_dump()
    if not flags["files"]:
        file = source.file if source.file.startswith(EXAMPLE) else str(path.parent / source.file)
        settings |= {
            "files": [file],
            "kind": source.input,
            "column": source.columns,
            "table": source.table,
            "series": study.series,
            "weights": source.weights and str(path.parent / source.weights),
            "proxy": source.realized and _beside(path, source.realized),
            "first": source.first,
            "last": source.last,
        }
    return settings | {name: value for name, value in flags.items() if value not in (None, (), [])}


def _rows_and_window(plan: BacktestPlan, data: pd.DataFrame) -> tuple[pd.DataFrame, int] | None:
    """None, with a warning, if the plan's dates leave nothing to fit or nothing to forecast."""
    if plan.window is not None:
        rows = between(data, plan.first, plan.last)
        return rows, plan.window if isinstance(plan.window, int) else round(plan.window * len(rows))
    if isinstance(data.index, pd.DatetimeIndex):
        rows = data.loc[slice(*(bound and str(bound) for bound in (plan.first, plan.last)))]
        if 0 < (window := len(rows.loc[: str(plan.fit_until)])) <= len(rows) - plan.horizon:
            return rows, window
    warn(
        f"the backtest {plan.name!r} was left out: the data have no rows on both sides of {plan.fit_until}", DataWarning
    )
    return None
