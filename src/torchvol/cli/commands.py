"""The commands and their flags. Each hands over to `work`, which is slow to import."""

import gc
import importlib
from typing import Annotated, Any

import typer
from typer import Argument, Option

from torchvol import __version__

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

Files = Annotated[list[str], Argument(metavar="FILE...", help="Files, folders, or example:stocks|rates|yields.")]
Models = Annotated[list[str], Option("--model", "-m", help="Such as garch-t or gjr:p=2. Repeat for more.")]
Input = Annotated[
    str | None, Option("--input", help="prices, returns, rates or yields. Default: what the models take.")
]
Levels = Annotated[list[float] | None, Option("--level", help="A probability for VaR and shortfall. Repeatable.")]
Starts = Annotated[int | None, Option(help="Starts to race for each fit.")]
Device = Annotated[str | None, Option(help="cpu, cuda or cuda:N. Default: a GPU if there is one.")]
Progress = Annotated[bool | None, Option("--progress/--no-progress", help="Default: for long work on a terminal.")]

Out = Annotated[str | None, Option(metavar="DIR", help="A new or empty folder for the results and the report.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler whose workers do the fitting.")]
Workers = Annotated[int | None, Option(help="Start this many Dask workers on this machine.")]
Horizon = Annotated[int | None, Option(help="Also forecast this many steps.")]
Seed = Annotated[int, Option(help="For whatever is simulated.")]
Proxy = Annotated[str | None, Option(help="Realized variances to judge by: a file, or a column of the data's file.")]

Columns = Annotated[
    list[str] | None, Option("--column", help="A column to read, by name or by position from 0. Repeatable.")
]
DateColumn = Annotated[str | None, Option(help="The column with the dates.")]
DayFirst = Annotated[bool | None, Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or ,")]
Delimiter = Annotated[str | None, Option(help="The character between cells.")]
Encoding = Annotated[str | None, Option(help="Such as cp1250.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Table = Annotated[str | None, Option(help="Of several stacked tables: its number from 1, or words of its title.")]
Maturities = Annotated[str | None, Option(help="Years for each yield column, such as 0.25,1,10.")]
First = Annotated[str | None, Option("--from", help="The first date to use.")]
Last = Annotated[str | None, Option("--to", help="The last date to use.")]


def _work(module: str = "work") -> Any:
    # What the imports create lives for ever. Collecting it, now and at exit, would take most of a second.
    gc.disable()
    try:
        return importlib.import_module(f"torchvol.cli.{module}")
    finally:
        gc.freeze()
        gc.enable()


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchvol {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Fit and backtest volatility and interest-rate models for many series at once."""


@app.command()
def fit(
    context: typer.Context,
    files: Files,
    models: Models,
    kind: Input = None,
    horizon: Horizon = None,
    levels: Levels = None,
    out: Out = None,
    starts: Starts = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    device: Device = None,
    progress: Progress = None,
    column: Columns = None,
    first: First = None,
    last: Last = None,
    date_column: DateColumn = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    table: Table = None,
    maturities: Maturities = None,
) -> int:
    """Estimate each model on every series."""
    return _work().fit(context.params)


@app.command()
def backtest(
    context: typer.Context,
    files: Files,
    models: Models,
    window: Annotated[int, Option(help="Observations in each estimation window.")],
    kind: Input = None,
    step: Annotated[int, Option(help="Observations between origins.")] = 1,
    refit_every: Annotated[int, Option(help="Origins between estimations; 0 to estimate once.")] = 1,
    horizon: Annotated[int, Option(help="Steps to forecast from each origin.")] = 1,
    expanding: Annotated[bool, Option("--expanding", help="Start every window at the first observation.")] = False,
    on_failure: Annotated[str, Option(help="skip, or previous to forecast from the last good fit.")] = "skip",
    proxy: Proxy = None,
    seed: Seed = 0,
    levels: Levels = None,
    out: Out = None,
    starts: Starts = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    device: Device = None,
    progress: Progress = None,
    column: Columns = None,
    first: First = None,
    last: Last = None,
    date_column: DateColumn = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    table: Table = None,
    maturities: Maturities = None,
) -> int:
    """Compare the models' out-of-sample forecasts."""
    return _work().backtest(context.params)


@app.command()
def sample(
    context: typer.Context,
    files: Files,
    models: Models,
    kind: Input = None,
    draws: Annotated[int, Option(help="Draws kept from each chain.")] = 1200,
    burn: Annotated[int, Option(help="Sweeps before the first.")] = 4000,
    thin: Annotated[int, Option(help="Sweeps between draws.")] = 5,
    chains: Annotated[int, Option(help="Chains for each series.")] = 4,
    prior: Annotated[str, Option(help="default, stochvol, ksc or paper.")] = "default",
    seed: Seed = 0,
    horizon: Horizon = None,
    out: Out = None,
    device: Device = None,
    progress: Progress = None,
    column: Columns = None,
    first: First = None,
    last: Last = None,
    date_column: DateColumn = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    table: Table = None,
    maturities: Maturities = None,
) -> int:
    """Draw from the posterior of stochastic-volatility models."""
    return _work().sample(context.params)


@app.command()
def run(
    context: typer.Context,
    config: Annotated[str, Argument(metavar="CONFIG.toml")],
    files: Annotated[
        list[str] | None, Option("--data", metavar="FILE", help="Data in place of the study's own.")
    ] = None,
    kind: Input = None,
    proxy: Proxy = None,
    out: Out = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    device: Device = None,
    progress: Progress = None,
    column: Columns = None,
    first: First = None,
    last: Last = None,
    date_column: DateColumn = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    table: Table = None,
    maturities: Maturities = None,
) -> int:
    """Run the study that a TOML file describes."""
    return _work("run_study").run(context.params)


@app.command()
def inspect(
    context: typer.Context,
    files: Files,
    kind: Annotated[
        str | None, Option("--input", help="prices, returns, rates or yields. Default: the likeliest.")
    ] = None,
    column: Columns = None,
    first: First = None,
    last: Last = None,
    date_column: DateColumn = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    table: Table = None,
    maturities: Maturities = None,
) -> int:
    """Show what is understood of a file, before anything is fitted."""
    return _work("data").inspect(context.params)


@app.command()
def report(context: typer.Context, folder: Annotated[str, Argument(metavar="DIR")]) -> int:
    """Write the report for saved results."""
    return _work().report(context.params)


@app.command("models")
def list_models() -> int:
    """List the models' names."""
    return _work().list_models()
