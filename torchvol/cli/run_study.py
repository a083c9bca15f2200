"""`torchvol run`: the fits, samples and backtests of a study, and one report on them all."""

from pathlib import Path
from typing import Any

import pandas as pd

from torchvol.api.backtest import backtest
from torchvol.api.comparing import compare
from torchvol.cli import inputs, outputs
from torchvol.cli.data import EXAMPLE, Flags, between, load_data_and_proxy, load_forecasts
from torchvol.cli.printing import exit_status, show, show_backtest
from torchvol.cli.study import BacktestPlan, Study, read_study
from torchvol.data import admit, label
from torchvol.errors import DataWarning, warn


def run(flags: Flags) -> int:
    path = Path(flags["config"])
    study = read_study(path)
    by_spec = inputs.named_models(list(study.models.values()))
    models: dict[str, Any] = {name: by_spec[spec] for name, spec in study.models.items()}
    if study.sample:
        inputs.check_can_be_sampled({name: models[name] for name in study.sample.models})
    if study.fit and study.fit.start:
        inputs.check_start(study.fit.start, models.values())
    data, proxy = load_data_and_proxy(_data_flags(study, path, flags), next(iter(models.values())).takes)
    data = data.iloc[-(study.select.last_rows or len(data)) :]
    for model in models.values():
        admit(model._needs, data)
    listed = [f"{name}={path.parent / file}" for name, file in study.forecasts.items()]
    forecasts = load_forecasts({**flags, "forecasts": flags["forecasts"] or listed}, models)
    if forecasts and not study.backtest:
        raise ValueError(f"your own forecasts need a backtest to join, and {path} has none")
    windows = [(plan, found) for plan in study.backtest if (found := _rows_and_window(plan, data)) is not None]
    identity = {
        "data": outputs.frame_fingerprint(data),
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
            for name in study.fit.models or models:
                start = inputs.start_for(models[name], study.fit.start)
                collection.add(name, models[name].fit(data, start=start, starts=study.fit.starts, **where))
            show("In sample", compare(collection.results).drop(columns="nobs"))
        for name in study.sample.models if study.sample else ():
            assert study.sample is not None
            options = study.sample.model_dump(exclude={"models"}) | {"device": inputs.chosen_device(flags)}
            collection.add(
                f"{name} (Gibbs)",
                posterior := models[name].sample(data, seed=study.seed, progress=flags["progress"], **options),
            )
            print(posterior.summary(), end="\n\n")
        for plan, (rows, window) in windows:
            options = plan.model_dump(include={"step", "horizon", "expanding", "levels", "starts", "on_failure"})
            options |= {
                "refit_every": plan.refit_every or None,
                "seed": study.seed,
                "out": collection.place_for(plan.name),
            }
            result = backtest({name: models[name] for name in plan.models or models}, rows, window, **options, **where)
            collection.add(plan.name, outputs.with_forecasts(result, forecasts))
            print(f"Out of sample: {plan.name}")
            show_backtest(collection.results[plan.name], proxy)
            print()
    if not collection.results:
        raise ValueError(f"no part of {path} applies to these data")
    periods = {
        name: list(map(str, bounds))
        for name, bounds in study.periods.items()
        if isinstance(data.index, pd.DatetimeIndex)
    }
    collection.finish(
        {"title": study.title, "periods": periods, "likelihood_ratios": study.fit and study.fit.likelihood_ratios},
        proxy,
    )
    return exit_status(collection.results.values())


def _record(study: Study) -> dict[str, Any]:
    """Options newer than the saved format are left out at their defaults, so older folders still match."""
    record = study.model_dump(mode="json", exclude={"data": {"table"}} if study.data.table is None else None)
    del record["forecasts"]  # They change nothing that is saved.
    if study.fit and not study.fit.start:
        del record["fit"]["start"]
    for plan in record["backtest"]:
        if plan["on_failure"] == "skip":
            del plan["on_failure"]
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
