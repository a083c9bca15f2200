"""The commands and their flags. Each hands over to `work`, which is slow to import."""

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

Columns = Annotated[list[str] | None, Option("--column", help="Read only this column. Repeatable.")]
DateColumn = Annotated[str | None, Option(help="The column with the dates.")]
DayFirst = Annotated[bool | None, Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or ,")]
Delimiter = Annotated[str | None, Option(help="The character between cells.")]
Encoding = Annotated[str | None, Option(help="Such as cp1250.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Maturities = Annotated[str | None, Option(help="Years for each yield column, such as 0.25,1,10.")]
First = Annotated[str | None, Option("--from", help="The first date to use.")]
Last = Annotated[str | None, Option("--to", help="The last date to use.")]


def _work() -> Any:
    return importlib.import_module("torchvol.cli.work")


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
    horizon: Annotated[int | None, Option(help="Also forecast this many steps.")] = None,
    levels: Levels = None,
    starts: Starts = None,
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
    levels: Levels = None,
    starts: Starts = None,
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
    maturities: Maturities = None,
) -> int:
    """Compare the models' out-of-sample forecasts."""
    return _work().backtest(context.params)


@app.command("models")
def list_models() -> int:
    """List the models' names."""
    return _work().list_models()
