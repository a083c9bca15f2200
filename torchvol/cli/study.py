"""A study: the models, and the fits, samples and backtests to make of them. Its TOML file is checked here."""

import datetime
import difflib
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic
from pydantic import Field

from torchvol.choices import DataKind, Errors, Shocks, Simulated
from torchvol.cli.data import DataFiles
from torchvol.models.stochastic.prior import PriorName
from torchvol.storage.records import Record, recorded

Count = Annotated[int, Field(ge=1)]
Date = datetime.date | str
Levels = list[Annotated[float, Field(gt=0, lt=1)]]
# What a study asks of the forecasts from its fits.
_OF_FORECASTS = {"horizon", "total", "annualize", "levels", "shocks", "scenarios", "what"}


class _Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(strict=True, frozen=True)
    # The keys that change only what is printed or reported, and nothing that is saved.
    unsaved: ClassVar[set[str]] = set()

    def record(self) -> Record:
        """What a saved folder must share with this table to be that of the same study."""
        fields = type(self).model_fields
        saved = {name: getattr(self, name) for name in fields if name not in self.unsaved}
        kept = recorded(type(self).__name__, saved, {name: field.default for name, field in fields.items()})
        as_json = self.model_dump(mode="json")
        return {name: _record_of(value, as_json[name]) for name, value in kept.items()}

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        valid = [field.alias or name for name, field in cls.model_fields.items()]
        for key in table if isinstance(table, dict) else ():
            if key not in valid:
                raise ValueError(
                    f"there is no key {key!r}; the nearest is {difflib.get_close_matches(key, valid, 1, 0)[0]!r}"
                )
        return table


def _record_of(value: Any, as_json: Any) -> Any:
    """The value as JSON, but with each table in it as its record."""
    if isinstance(value, _Table):
        return value.record()
    if isinstance(value, list):
        return list(map(_record_of, value, as_json))
    if isinstance(value, dict):
        return {key: _record_of(item, as_json[key]) for key, item in value.items()}
    return as_json


class _Span(_Table):
    first: Date | None = Field(None, alias="from")
    last: Date | None = Field(None, alias="to")


class Source(_Span):
    """The data that the study runs on unless `--data` names others."""

    file: str
    input: DataKind | None = None
    columns: list[str | int] = []
    table: str | int | None = None
    realized: str | None = None
    weights: str | None = None
    positions: str | None = None
    units: Literal["money", "shares", "weights"] | None = None
    value: float | int | None = None


class Selection(_Table):
    """Applies to any data. The two columns are used only if the file has them."""

    last_rows: Count | None = None
    prefer_column: str | None = None
    proxy_column: str | None = None


class Regressors(_Table):
    """One model's regressors. Each is a file, or a column of the data's file."""

    x: list[str] = []
    variance_x: list[str] = []
    transition_x: list[str] = []


class FitPlan(_Span):
    """The fits to make. `bootstrap` counts the draws of the `likelihood_ratios`, and `intervals` those of a fit."""

    unsaved: ClassVar[set[str]] = {*_OF_FORECASTS, "bootstrap", "intervals", "errors", "lags"}

    models: list[str] | None = None
    starts: Count | None = None
    start: dict[str, float] = {}
    horizon: Count | None = None
    total: bool = False
    annualize: float | int | None = None
    levels: Levels = []
    shocks: Shocks = "model"
    scenarios: Count | None = None
    what: Simulated = "returns"
    likelihood_ratios: list[Annotated[list[str], Field(min_length=2, max_length=2)]] = []
    bootstrap: Annotated[int, Field(ge=0)] = 0
    intervals: Annotated[int, Field(ge=0)] = 0
    errors: Errors = "robust"
    lags: Annotated[list[Count], Field(min_length=1)] = [15]

    def record(self) -> Record:
        """Format 1 writes both ends of the span if either is given."""
        record = super().record()
        return {"first": None, "last": None} | record if record.keys() & {"first", "last"} else record


class SamplePlan(_Table):
    unsaved: ClassVar[set[str]] = _OF_FORECASTS

    models: list[str]
    draws: Count = 1200
    burn: Annotated[int, Field(ge=0)] = 4000
    thin: Count = 5
    chains: Count = 4
    prior: PriorName = "default"
    horizon: Count | None = None
    total: bool = False
    annualize: float | int | None = None


class BacktestPlan(_Span):
    """A backtest to run. `window` is a number of rows or a share of them, and `fit_until` gives it as a date.

    `first_origin` is used if the data have it, after a whole window. `origins` limits their number. The models that
    are `sampled` keep the posterior means of the first window, and `in_sample` adds a table of the fits to it.
    """

    unsaved: ClassVar[set[str]] = {"in_sample"}

    name: str = "backtest"
    models: list[str] | None = None
    window: Count | Annotated[float, Field(gt=0, lt=1)] | None = None
    fit_until: Date | None = None
    step: Count = 1
    refit_every: Annotated[int, Field(ge=0)] = 1
    horizon: Count = 1
    expanding: bool = False
    on_failure: str = "skip"
    levels: Levels = []
    shocks: Shocks = "model"
    starts: Count | None = None
    first_origin: Date | None = None
    origins: Count | None = None
    sampled: list[str] = []
    in_sample: bool = False

    @pydantic.model_validator(mode="after")
    def _needs_one_window(self) -> Self:
        if (self.window is None) == (self.fit_until is None):
            raise ValueError("give exactly one of window and fit_until")
        return self


class Finding(_Table):
    """A paper's claim, and how to check it. `of` is "fit", "likelihood_ratios" or a backtest's name."""

    claim: str
    source: str
    of: str
    figure: str
    horizon: Count | None = None
    paper: dict[str, float | int] = {}
    holds_if: Annotated[list[Annotated[str, Field(pattern="<")]], Field(min_length=1)]


class _Parts(_Table):
    """What a study has in its file, and keeps when it is run."""

    unsaved: ClassVar[set[str]] = {"forecasts", "forecasts_horizon", "loss", "series", "finding"}

    title: str = "Study"
    seed: Annotated[int, Field(ge=0)] = 0
    loss: str | None = None
    series: list[str] = []
    lag: Annotated[int, Field(ge=0)] = 1
    models: Annotated[dict[str, str], Field(min_length=1)]
    inputs: dict[str, Regressors] = {}
    fit: FitPlan | None = None
    sample: SamplePlan | None = None
    backtest: list[BacktestPlan] = []
    forecasts: dict[str, str] = {}
    forecasts_horizon: Count | None = None
    mean_from: str | None = None
    finding: list[Finding] = []
    periods: dict[str, Annotated[list[Date], Field(min_length=2, max_length=2)]] = {}


class StudyFile(_Parts):
    """A study as its TOML file has it."""

    data: Source
    select: Selection = Selection()

    @pydantic.model_validator(mode="after")
    def _names_agree(self) -> Self:
        plans = [plan for plan in (self.fit, self.sample, *self.backtest) if plan is not None]
        if not plans:
            raise ValueError("there is nothing to do; add [fit], [sample] or [[backtest]]")
        checks = [(name, list(self.models)) for plan in plans for name in plan.models or ()]
        checks += [(name, list(self.models)) for name in self.inputs]
        checks += [(name, list(self.models)) for name in (self.mean_from,) if name]
        checks += [(name, plan.models or list(self.models)) for plan in self.backtest for name in plan.sampled]
        if self.sample is None and any(plan.sampled for plan in self.backtest):
            raise ValueError("a backtest's sampled models need a [sample] table")
        parts = ["fit", "likelihood_ratios", *(plan.name for plan in self.backtest)]
        if unknown := [finding.of for finding in self.finding if finding.of not in parts]:
            raise ValueError(f"a finding is of {unknown[0]!r}, which is none of {', '.join(parts)}")
        if self.fit is not None:
            checks += [
                (name, self.fit.models or list(self.models)) for pair in self.fit.likelihood_ratios for name in pair
            ]
        for name, known in checks:
            if name not in known:
                raise ValueError(
                    f"there is no model {name!r}; the nearest is {difflib.get_close_matches(name, known, 1, 0)[0]!r}"
                )
        names = [*self.models, *(plan.name for plan in self.backtest)]
        if len(set(names)) < len(names):
            raise ValueError("each backtest needs a name of its own, unlike any model's")
        return self


@dataclass(frozen=True)
class Running:
    """Where a study runs and writes. Each field is the flag of its name, and `began` is the time of its start."""

    out: str | None = None
    device: str | None = None
    progress: bool | None = None
    scheduler: str | None = None
    workers: int | None = None
    began: float = 0.0


@dataclass(frozen=True)
class Identity:
    """How a saved folder is known to be that of the same study, beside its data.

    Attributes:
        kind: What the manifest calls the folder. A "collection" has each result in a subfolder.
        record: The models and options that the saved results depend on.
        has_proxy: Whether they depend on the realized variances, even if no model takes those.
    """

    kind: str
    record: Record
    has_proxy: bool = False


class Study(_Parts):
    """A study that is ready to run, be it from a file or from a command's flags. Its paths are those to open.

    Attributes:
        last_rows: How many of the data's last rows to keep, or None for all.
        is_paper: Whether it has the many fits of a paper. It then has a heading, prints a table of its fits and not
            each one's summary, and does without the models whose realized variances the data lack.
    """

    model_config = pydantic.ConfigDict(arbitrary_types_allowed=True, defer_build=True)

    data: DataFiles
    last_rows: int | None = None
    running: Running
    identity: Identity
    is_paper: bool = False


def read_study(path: Path) -> StudyFile:
    try:
        return StudyFile.model_validate(tomllib.loads(path.read_bytes().decode("utf-8-sig")))
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(
            str(part + 1 if isinstance(part, int) else part) for part in fault["loc"] if "constrained" not in str(part)
        )
        raise ValueError(
            f"{path}: {place + ': ' if place else ''}{fault['msg'].removeprefix('Value error, ')}"
        ) from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid UTF-8 TOML: {error}") from None
