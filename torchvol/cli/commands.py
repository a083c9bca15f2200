"""The commands, their flags and their help. Each hands over to a module that is slow to import."""

import gc
import importlib
import time
from collections.abc import Callable
from inspect import Signature, cleandoc, signature
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

from torchvol.version import __version__

_PACKAGE = Path(__file__).parents[1]
# A wheel holds them inside the package. In a clone they are in configs/.
_FOLDER = _PACKAGE / "studies" if (_PACKAGE / "studies").is_dir() else _PACKAGE.parent / "configs"

# By the names of the parameters in `commands`.
GROUPS = {
    "Models and positions": "models model positions units value weights",
    "The schedule": "window step refit_every expanding on_failure",
    "Forecasts": "horizon horizons levels total annualize shocks scenarios what paths",
    "Judging the forecasts": "loss forecasts forecasts_horizon",
    "Estimation and tests": "starts start errors test_against bootstrap intervals",
    "The sampler": "draws burn thin chains prior",
    "Choosing the data": "files kind columns first last",
    "Output": "out state report as_json amend series progress",
    "Realized variances and regressors": "realized realized_column realized_units x variance_x transition_x lag",
    "If the file is misread": "date_column dayfirst decimal delimiter encoding sheet table maturities",
    "Running": "seed device workers scheduler",
}
_HEADING_OF = {name: heading for heading, names in GROUPS.items() for name in names.split()}

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 110},
)

# The library's messages call these arguments by their flags.
_OF_READING = ("column", "date_column", "decimal", "delimiter", "encoding", "sheet", "table", "maturities")
_OF_BACKTESTS = ("window", "step", "refit_every", "on_failure", "loss", "out")
_OF_FORECASTS = ("horizon", "shocks", "paths", "what", "seed")
_OF_ESTIMATION = ("starts", "device", "draws", "burn", "thin", "chains", "prior")
_OF_LEDGERS = ("state", "amend")
FLAGS_OF_ARGUMENTS = {
    name: f"--{name.replace('_', '-')}"
    for name in (*_OF_READING, *_OF_BACKTESTS, *_OF_FORECASTS, *_OF_ESTIMATION, *_OF_LEDGERS)
} | {"levels": "--level", "dayfirst": "--dayfirst or --monthfirst"}

_SOURCE = "[MODEL=]FILE|COLUMN"
Files = Annotated[
    list[str],
    Argument(metavar="FILE...", help="Files, folders, patterns such as *.csv, or example:stocks|rates|yields."),
]
Models = Annotated[
    list[str],
    Option(
        "--model", "-m", metavar="NAME", help="Such as garch-t or gjr:p=2; `torchvol models` lists them. Repeatable."
    ),
]
Levels = Annotated[
    list[float] | None,
    Option(
        "--level",
        metavar="PROBABILITY",
        help="Of the value at risk and shortfall: 0.01 for the 99% figures. Repeatable.",
    ),
]
Starts = Annotated[int | None, Option(help="Starts to try for each fit.")]
Horizon = Annotated[int | None, Option(help="Also forecast this many days ahead, for daily data.")]
Seed = Annotated[int, Option(help="For whatever is simulated.")]
Realized = Annotated[
    str | None,
    Option(
        "--proxy", "--realized", help="Variances to model or judge by: a file, a column, or range, to make from quotes."
    ),
]
RealizedColumn = Annotated[str | None, Option(help="Which of several measures in that file.")]
RealizedUnits = Annotated[
    str | None,
    Option(help="variance or volatility, perhaps after decimal-, annual- or decimal-annual-."),
]
Weights = Annotated[
    str | None, Option(metavar="FILE", help="A row for each asset, and a column of weights for each portfolio.")
]
Positions = Annotated[str | None, Option(metavar="FILE", help="Holdings, perhaps by date, to judge in money.")]
Units = Annotated[str | None, Option(help="What the file of positions holds: money, shares or weights.")]
Value = Annotated[float | None, Option(help="The book's worth, for positions that are weights.")]
Series = Annotated[list[str] | None, Option(metavar="NAME", help="A series to draw in the report. Repeatable.")]
Shocks = Annotated[str, Option(help="model, or empirical to draw the standardized residuals.")]
Forecasts = Annotated[
    list[str] | None, Option(metavar="NAME=FILE", help="Your own variances, by target date. Repeatable.")
]
ForecastsHorizon = Annotated[int | None, Option(help="Those are totals over this many days, dated by the last.")]
Total = Annotated[bool, Option("--total", help="Forecast sums from the origin to each horizon.")]
Annualize = Annotated[float | None, Option(help="Observations in a year, such as 252, to add the annual volatility.")]


def shipped_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def study_file(given: str) -> Path:
    """The user's own file comes first. A folder of that name, as from `--out schmitt`, is not one."""
    path = Path(given).expanduser()
    if path.exists() and not path.is_dir():
        return path
    shipped = shipped_studies()
    if given not in shipped:
        raise FileNotFoundError(f"there is no study file {given}; the studies of torchvol are {', '.join(shipped)}")
    return shipped[given]


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in ("Arguments", *GROUPS)}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                # The name of --help's own parameter differs between versions of Click.
                heading = "Arguments" if is_argument else _HEADING_OF.get(str(parameter.name), "Running")
                sections[heading].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def with_example(docstring: str) -> str:
    """A command's docstring, whose paragraph after "Example:" is kept from being wrapped."""
    return docstring.replace("Example:", "\b\nExample:")


def _running(
    out: Annotated[str | None, Option(metavar="DIR", help="A new or empty folder for results and report.")] = None,
    device: Annotated[str | None, Option(help="cpu, cuda or cuda:N. Default: a working GPU for a long job.")] = None,
    progress: Annotated[bool | None, Option("--progress/--no-progress", help="Default: on a terminal.")] = None,
    series: Series = None,
) -> None:
    """Flags of every command that estimates."""


def _spreading(
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to do the fitting.")] = None,
    workers: Annotated[int | None, Option(help="Start this many Dask workers on this machine.")] = None,
) -> None:
    """Flags of the commands that can use a cluster."""


def _regressors(
    x: Annotated[list[str] | None, Option(metavar=_SOURCE, help="Regressors in the mean. Repeatable.")] = None,
    variance_x: Annotated[list[str] | None, Option(metavar=_SOURCE, help="Regressors in the variance.")] = None,
    transition_x: Annotated[list[str] | None, Option(metavar=_SOURCE, help="Regressors in the transitions.")] = None,
    lag: Annotated[int, Option(help="Days to lag them by; 0 if they are known in advance.")] = 1,
) -> None:
    """Flags of the commands that take regressors."""


def _reading(
    kind: Annotated[
        str | None, Option("--input", help="prices, returns, rates or yields. Default: what suits.")
    ] = None,
    columns: Annotated[
        list[str] | None, Option("--column", metavar="NAME", help="A column to read, by name or position. Repeatable.")
    ] = None,
    first: Annotated[str | None, Option("--from", metavar="DATE", help="The first date to use.")] = None,
    last: Annotated[str | None, Option("--to", metavar="DATE", help="The last date to use.")] = None,
    date_column: Annotated[str | None, Option(help="The column with the dates.")] = None,
    dayfirst: Annotated[bool | None, Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None,
    delimiter: Annotated[str | None, Option(help="The character between cells.")] = None,
    encoding: Annotated[str | None, Option(help="Such as cp1250.")] = None,
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None,
    table: Annotated[str | None, Option(help="Of stacked tables: its number from 1, or words of its title.")] = None,
    maturities: Annotated[str | None, Option(help="Years for each yield column, such as 0.25,1,10.")] = None,
) -> None:
    """Flags of every command that reads data."""


def _command(module: str, *groups: Callable[..., None]) -> Callable[[Callable[..., None]], None]:
    """A command with its own flags and those of the groups. The function of its name in `module` does the work."""

    def add(own: Callable[..., None]) -> None:
        def run(**flags: Any) -> int:
            began = time.perf_counter()
            return getattr(_work(module), own.__name__)(flags | {"began": began})

        flags = [flag for group in (own, *groups) for flag in signature(group).parameters.values()]
        run.__signature__ = Signature(flags)  # type: ignore[attr-defined]
        run.__annotations__ = {flag.name: flag.annotation for flag in flags}
        described = cleandoc(own.__doc__ or "")
        app.command(
            own.__name__, cls=GroupedCommand, help=with_example(described), short_help=described.splitlines()[0]
        )(run)

    return add


def _work(module: str) -> Any:
    # What the imports create lives for ever. Collecting it, now and at exit, would take most of a second.
    gc.disable()
    try:
        return importlib.import_module(f"torchvol.cli.{module}")
    finally:
        gc.freeze()
        # Tracing too makes many objects that stay alive.
        gc.set_threshold(100_000)
        gc.enable()


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchvol {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Fit and backtest volatility and interest-rate models for many series at once.

    \b
    Example:
      torchvol fit example:stocks --column KO -m gjr-t --horizon 5

    `torchvol COMMAND --help` gives a command's flags, and an example of it.
    """


@_command("work", _running, _regressors, _spreading, _reading)
def fit(
    files: Files,
    models: Models,
    horizon: Horizon = None,
    total: Total = False,
    annualize: Annualize = None,
    levels: Levels = None,
    starts: Starts = None,
    start: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Your own start value. Repeatable.")] = None,
    weights: Weights = None,
    realized: Realized = None,
    realized_column: RealizedColumn = None,
    realized_units: RealizedUnits = None,
    shocks: Shocks = "model",
    scenarios: Annotated[int | None, Option(help="Simulate this many paths to the horizon, into --out.")] = None,
    what: Annotated[str, Option(help="Of the scenarios: returns, variance, regime or realized.")] = "returns",
    errors: Annotated[str, Option(help="The standard errors: robust, hessian or opg.")] = "robust",
    test_against: Annotated[str | None, Option(metavar="MODEL", help="Test the other models against this one.")] = None,
    bootstrap: Annotated[int, Option(help="Draws for those likelihood-ratio tests, such as 999.")] = 0,
    intervals: Annotated[int, Option(help="Draws for bootstrap intervals on the parameters.")] = 0,
    seed: Seed = 0,
) -> None:
    """Estimate each model on every series.

    Prices become percent log returns.

    Example:
      torchvol fit example:stocks --column KO --column JPM --from 2018 -m gjr-t --horizon 5 --level 0.01
    """


@_command("work", _running, _regressors, _spreading, _reading)
def backtest(
    files: Files,
    models: Models,
    window: Annotated[int, Option(help="Days in each estimation window, for daily data.")],
    step: Annotated[int, Option(help="Days between origins, the dates that forecasts start from.")] = 1,
    refit_every: Annotated[int, Option(help="Origins between estimations; 0 to estimate once.")] = 1,
    horizon: Annotated[int, Option(help="Days to forecast from each origin.")] = 1,
    expanding: Annotated[bool, Option("--expanding", help="Start every window at the first observation.")] = False,
    on_failure: Annotated[str, Option(help="skip, previous for the last good fit, or a model to stand in.")] = "skip",
    weights: Annotated[str | None, Option(metavar="FILE", help="A row for each asset, or min_variance.")] = None,
    positions: Positions = None,
    units: Units = None,
    value: Value = None,
    realized: Realized = None,
    realized_column: RealizedColumn = None,
    realized_units: RealizedUnits = None,
    forecasts: Forecasts = None,
    forecasts_horizon: ForecastsHorizon = None,
    seed: Seed = 0,
    levels: Levels = None,
    shocks: Shocks = "model",
    loss: Annotated[str | None, Option(help="Such as qlike, mse, mae, rmse, horizon_rmse, quantile or fz.")] = None,
    starts: Starts = None,
) -> None:
    """Compare the models' out-of-sample forecasts.

    Prices become percent log returns.

    Example:
      torchvol backtest example:stocks --from 2017 -m garch-t -m ewma --window 1000 --refit-every 20 --out bt
    """


@_command("work", _running, _reading)
def sample(
    files: Files,
    models: Models,
    draws: Annotated[int, Option(help="Draws kept from each chain.")] = 1200,
    burn: Annotated[int, Option(help="Sweeps before the first.")] = 4000,
    thin: Annotated[int, Option(help="Sweeps between draws.")] = 5,
    chains: Annotated[int, Option(help="Chains for each series.")] = 4,
    prior: Annotated[str, Option(help="default, stochvol, ksc or paper.")] = "default",
    seed: Seed = 0,
    horizon: Horizon = None,
    total: Total = False,
    annualize: Annualize = None,
) -> None:
    """Draw from the posterior of stochastic-volatility models.

    Example:
      torchvol sample example:stocks --column KO --from 2021 -m sv --draws 400 --burn 500
    """


@_command("work", _running, _spreading, _reading)
def run(
    config: Annotated[str, Argument(metavar="STUDY", help=f"A TOML file, or one of {', '.join(shipped_studies())}.")],
    files: Annotated[list[str] | None, Option("--data", metavar="FILE", help="In place of the study's own.")] = None,
    weights: Weights = None,
    positions: Positions = None,
    realized: Realized = None,
    realized_column: RealizedColumn = None,
    realized_units: RealizedUnits = None,
    forecasts: Forecasts = None,
    forecasts_horizon: ForecastsHorizon = None,
) -> None:
    """Run a paper's study, or one that a TOML file describes.

    Example:
      torchvol run schmitt --out schmitt
    """


@_command("nightly", _reading)
def risk(
    files: Annotated[list[str], Argument(metavar="PRICES...", help="Files of daily closes, or example:stocks.")],
    positions: Annotated[str, Option(metavar="FILE", help="A broker's or fund's holdings, or a row for each asset.")],
    state: Annotated[str | None, Option(metavar="DIR", help="Keep a ledger here, and the report.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    model: Annotated[
        str | None, Option("--model", "-m", metavar="NAME", help="Default: dcc-t:margins=gjr-t,margins.mean=zero.")
    ] = None,
    horizons: Annotated[
        list[int] | None, Option("--horizon", metavar="DAYS", help="Repeatable. Default: 1 and 10.")
    ] = None,
    levels: Annotated[
        list[float] | None, Option("--level", metavar="PROBABILITY", help="Repeatable. Default: 0.01 and 0.025.")
    ] = None,
    window: Annotated[int, Option(help="Days of returns to fit the model to.")] = 1000,
    units: Units = None,
    value: Value = None,
    report: Annotated[
        str | None, Option(metavar="FILE", help="The HTML page. Default: report.html in --state.")
    ] = None,
    amend: Annotated[bool, Option("--amend", help="Record tonight again, as with corrected positions.")] = False,
    shocks: Shocks = "model",
    paths: Annotated[int | None, Option(help="Simulated paths for each horizon.")] = None,
    seed: Seed = 0,
    device: Annotated[str | None, Option(help="cpu, cuda or cuda:N. Default: cpu.")] = None,
) -> None:
    """Give a book's value at risk and shortfall, in money.

    Example:
      torchvol risk example:stocks --positions broker.csv --state desk
    """


@_command("data", _reading)
def inspect(files: Files) -> None:
    """Show what is understood of a file, before anything is fitted.

    Example:
      torchvol inspect example:stocks
    """


@_command("work")
def report(
    folder: Annotated[str, Argument(metavar="DIR", help="A folder that --out or --state wrote.")],
    forecasts: Forecasts = None,
    forecasts_horizon: ForecastsHorizon = None,
    series: Series = None,
    weights: Weights = None,
) -> None:
    """Write the report for saved results.

    Example:
      torchvol report bt --series KO
    """


@_command("work")
def models() -> None:
    """List the models' names."""
