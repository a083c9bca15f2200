"""What the commands do. Each gives its exit status. Those that estimate make a `Study`, and run that."""

import textwrap
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from torchvol.base.model import Model
from torchvol.base.registry import REGISTRY
from torchvol.cli import outputs, setup
from torchvol.cli.commands import study_file
from torchvol.cli.data import EXAMPLE, DataFiles, Flags, named_files
from torchvol.cli.run import StudyRun
from torchvol.cli.study import (
    BacktestPlan,
    FitPlan,
    Identity,
    Regressors,
    Running,
    SamplePlan,
    Source,
    Study,
    read_study,
)
from torchvol.core import DENSITIES
from torchvol.data.amounts import MIN_VARIANCE
from torchvol.data.regressors import REGRESSORS
from torchvol.models.dcc.dcc import PortfolioModel
from torchvol.reading.containers import paths_matching
from torchvol.reading.request import KINDS

PlanTable = TypeVar("PlanTable", FitPlan, SamplePlan, BacktestPlan)


def fit(flags: Flags) -> int:
    start = setup.start_values(flags["start"] or ())
    restricted = flags["test_against"]
    if restricted not in (None, *flags["models"]):
        raise ValueError(f"--test-against must name one of the models, not {restricted!r}")
    if flags["bootstrap"] and restricted is None:
        raise ValueError("--bootstrap is for a test, so give --test-against; for intervals, give --intervals")
    pairs = [[restricted, name] for name in dict.fromkeys(flags["models"]) if restricted not in (None, name)]
    plan = _plan_from(flags, FitPlan, start=start, likelihood_ratios=pairs)
    saved = {"kind": "fit", "starts": flags["starts"]} | ({"start": start} if start else {})
    return StudyRun(_study_of_a_command(flags, saved, fit=plan)).run()


def sample(flags: Flags) -> int:
    saved = {"kind": "posterior"} | {name: flags[name] for name in ("draws", "burn", "thin", "chains", "seed", "prior")}
    return StudyRun(_study_of_a_command(flags, saved, sample=_plan_from(flags, SamplePlan))).run()


def backtest(flags: Flags) -> int:
    return StudyRun(_study_of_a_command(flags, {"kind": "backtest"}, backtest=[_plan_from(flags, BacktestPlan)])).run()


def run(flags: Flags) -> int:
    return StudyRun(_study_of_a_file(study_file(flags["config"]), flags)).run()


def _plan_from(flags: Flags, table: type[PlanTable], **others: Any) -> PlanTable:
    """A part of a study, from the flags that have its keys' names. The library checks them, in the flags' words."""
    # The dates apply to all the data, and not to one part.
    keys = table.model_fields.keys() - {"first", "last"}
    values = {key: flags[key] for key in keys if flags.get(key) is not None}
    values["models"] = list(dict.fromkeys(flags["models"]))
    return table.model_construct(**values | others)


def _study_of_a_command(flags: Flags, saved: dict[str, Any], **plan: Any) -> Study:
    """A study with one `plan`. `saved` has the `kind` of its results, and the options that those depend on."""
    names = {name: name for name in flags["models"]}
    models = setup.named_models(names)
    kind = saved["kind"]
    if kind != "backtest" and len(models) > 1:
        kind = "collection"
    elif kind != "backtest" and isinstance(models[flags["models"][0]], PortfolioModel):
        kind = "portfolio"
    return Study.model_construct(
        title="",
        models=names,
        inputs=_regressors_from(flags, models),
        data=DataFiles().with_flags(flags),
        identity=Identity(kind, {"models": list(models), "options": saved}),
        **_parts_from(flags) | plan,
    )


def _regressors_from(flags: Flags, models: Mapping[str, Model]) -> dict[str, Regressors]:
    """By model, from flags such as `--variance-x [MODEL=]SOURCE`. Without a model, it is for all that can use it."""
    sources: dict[str, dict[str, Any]] = {}
    for key in REGRESSORS:
        for given in flags.get(key) or ():
            named = max((name for name in models if given.startswith(f"{name}=")), key=len, default="")
            able = [name for name, model in models.items() if key in model._needs.regressors]
            for name in [named] if named else able or models:
                sources.setdefault(name, {}).setdefault(key, []).append(given[len(named) + bool(named) :])
    return {name: Regressors.model_construct(**lists) for name, lists in sources.items()}


def _parts_from(flags: Flags) -> dict[str, Any]:
    """The keys of a study that these flags give."""
    parts = {key: flags.get(key) for key in ("seed", "loss", "lag", "series", "forecasts_horizon")}
    parts["forecasts"] = named_files(flags.get("forecasts"))
    parts["running"] = Running(**{key: flags[key] for key in vars(Running()) if key in flags})
    return {key: value for key, value in parts.items() if value not in (None, (), [], {})}


def _study_of_a_file(file: Path, flags: Flags) -> Study:
    """The study in a TOML file, whose paths are relative to that file. A flag that is given beats the file."""
    written = read_study(file)
    parts = dict(written)
    del parts["select"]
    parts["forecasts"] = {name: str(file.parent / path) for name, path in written.forecasts.items()}
    parts["inputs"] = {
        name: Regressors(**{key: [_beside(file, source) for source in sources] for key, sources in regressors})
        for name, regressors in written.inputs.items()
    }
    data = DataFiles(prefer_column=written.select.prefer_column, proxy_column=written.select.proxy_column)
    if flags["files"]:
        # What the file says of its own data does not hold for others.
        parts["series"] = []
    else:
        data = _with_source(data, written.data, file)
    parts["data"] = data.with_flags(flags)
    return Study.model_construct(
        last_rows=written.select.last_rows,
        identity=Identity("collection", {"study": written.record()}, has_proxy=True),
        is_paper=True,
        **parts | _parts_from(flags),
    )


def _with_source(data: DataFiles, source: Source, file: Path) -> DataFiles:
    """The data that the `[data]` table of a study's file names."""
    return replace(
        data,
        files=[source.file if source.file.startswith(EXAMPLE) else str(file.parent / source.file)],
        kind=source.input,
        columns=source.columns,
        first=source.first,
        last=source.last,
        table=source.table,
        realized=source.realized and _beside(file, source.realized),
        weights=source.weights if source.weights in (None, MIN_VARIANCE) else str(file.parent / source.weights),
        positions=source.positions and str(file.parent / source.positions),
        units=source.units,
        value=source.value,
    )


def _beside(file: Path, source: str) -> str:
    """A file is relative to the study's. Any other source is a column."""
    return str(file.parent / source) if any(map(Path.is_file, paths_matching(file.parent / source))) else source


def report(flags: Flags) -> int:
    path = outputs.republish(Path(flags["folder"]), flags)
    print(f"Report: {path}")
    return 0


def models(flags: Flags) -> int:
    made = [(name, make()) for name, make in REGISTRY.items()]
    made.sort(key=lambda pair: (KINDS.index(pair[1].takes), isinstance(pair[1], PortfolioModel)))
    rows = {
        name: (model.takes, repr(model), textwrap.shorten(" ".join(model.param_names), 120, placeholder=" ..."))
        for name, model in made
    }
    widths = [max(map(len, column)) for column in (rows, *zip(*rows.values(), strict=True))]
    for name, row in {"name": ("takes", "in Python", "parameters"), **rows}.items():
        print("  ".join(cell.ljust(width) for cell, width in zip((name, *row), widths, strict=True)).rstrip())
    print(
        f"\nAdd a count of regimes or factors, a density ({', '.join('-' + name for name in DENSITIES)}), and options:"
    )
    print("  vasicek2   klaassen-t   markov3-t   gjr-skewt:q=2,ar=1   garch-t:hold.nu=6   cir2:correlated=true")
    print("  har:lags=1/5/22/66   dcc-t:margins=gjr-t,margins.ar=1   pooled:model=beta-t-egarch2")
    return 0
