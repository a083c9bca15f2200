"""What the commands do. Each gives its exit status. Those that estimate build a study and run it."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from torchvol.base.registry import REGISTRY
from torchvol.cli import outputs, setup
from torchvol.cli.data import EXAMPLE, Flags
from torchvol.cli.model_inputs import sources_in
from torchvol.cli.shipped_studies import study_file
from torchvol.cli.study import BacktestPlan, FitPlan, SamplePlan, Study, read_study
from torchvol.cli.study_run import StudyRun
from torchvol.core import DENSITIES
from torchvol.data.weights import MIN_VARIANCE
from torchvol.models.dcc.dcc import PortfolioModel
from torchvol.reading.containers import paths_matching
from torchvol.reading.request import KINDS

Plan = TypeVar("Plan", FitPlan, SamplePlan, BacktestPlan)


def fit(flags: Flags) -> int:
    start = setup.start_values(flags["start"] or ())
    options = {"kind": "fit", "starts": flags["starts"]}
    if start:
        options["start"] = start
    restricted = flags["test_against"]
    if restricted not in (None, *flags["models"]):
        raise ValueError(f"--test-against must name one of the models, not {restricted!r}")
    if flags["bootstrap"] and restricted is None:
        raise ValueError("--bootstrap is for a test, so give --test-against; for intervals, give --intervals")
    pairs = [[restricted, name] for name in dict.fromkeys(flags["models"]) if restricted not in (None, name)]
    # The span was applied when the data were read.
    plan = _from_flags(FitPlan, flags, start=start, likelihood_ratios=pairs, first=None, last=None)
    return _run_command(flags, options, fit=plan)


def sample(flags: Flags) -> int:
    options = {name: flags[name] for name in ("draws", "burn", "thin", "chains", "seed", "prior")}
    return _run_command(flags, {"kind": "posterior", **options}, sample=_from_flags(SamplePlan, flags))


def backtest(flags: Flags) -> int:
    # The span was applied when the data were read.
    return _run_command(flags, {}, backtest=[_from_flags(BacktestPlan, flags, first=None, last=None)])


def _from_flags(table: type[Plan], flags: Flags, **others: Any) -> Plan:
    """A part of a study, from the flags that have its keys' names. The library checks them, in the flags' words."""
    values = {key: flags[key] for key in table.model_fields if flags.get(key) is not None}
    values["models"] = list(dict.fromkeys(flags["models"]))
    return table.model_construct(**values | others)


def _run_command(flags: Flags, options: Mapping[str, Any], **plans: Any) -> int:
    """`options` are those that the saved results depend on."""
    names = {name: name for name in flags["models"]}
    study = Study.model_construct(title="", models=names, seed=flags["seed"], loss=flags.get("loss"), **plans)
    models = setup.named_models(names)
    record = {"models": list(models), "options": options}
    return StudyRun(study, models, flags, sources_in(flags, models), record, file=None).run()


def run(flags: Flags) -> int:
    file = study_file(flags["config"])
    study = read_study(file)
    sources = {
        name: {key: [_beside(file, source) for source in listed] for key, listed in regressors if listed}
        for name, regressors in study.inputs.items()
    }
    models = setup.named_models(study.models)
    return StudyRun(study, models, _flags_of(study, file, flags), sources, {"study": study.record()}, file).run()


def _beside(file: Path, source: str) -> str:
    """A file is relative to the study's. Any other source is a column."""
    return str(file.parent / source) if any(map(Path.is_file, paths_matching(file.parent / source))) else source


def _flags_of(study: Study, file: Path, flags: Flags) -> Flags:
    """The study's own data and selection as flags, unless `--data` replaces them. A given flag beats the file."""
    source = study.data
    settings: dict[str, Any] = study.select.model_dump()
    settings["lag"] = study.lag
    settings["forecasts"] = [f"{name}={file.parent / path}" for name, path in study.forecasts.items()]
    settings["forecasts_horizon"] = study.forecasts_horizon
    if not flags["files"]:
        settings |= {
            "files": [source.file if source.file.startswith(EXAMPLE) else str(file.parent / source.file)],
            "kind": source.input,
            "column": source.columns,
            "table": source.table,
            "series": study.series,
            "weights": source.weights if source.weights in (None, MIN_VARIANCE) else str(file.parent / source.weights),
            "positions": source.positions and str(file.parent / source.positions),
            "units": source.units,
            "value": source.value,
            "proxy": source.realized and _beside(file, source.realized),
            "first": source.first,
            "last": source.last,
        }
    return {**flags, **settings} | {name: value for name, value in flags.items() if value not in (None, (), [])}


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
