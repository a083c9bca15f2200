"""From the flags of a command to its models and data."""

import contextlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchvol import datasets
from torchvol.api.catalog import from_name
from torchvol.api.model import Model
from torchvol.api.sampled_model import SampledModel
from torchvol.data.returns import log_returns
from torchvol.errors import check_choice, check_count, list_some
from torchvol.io.reading import KINDS, read

Flags = Mapping[str, Any]

EXAMPLE = "example:"
_READ_OPTIONS = ("date_column", "dayfirst", "decimal", "delimiter", "encoding", "sheet")


def named_models(names: Sequence[str]) -> dict[str, Model]:
    models = {name: from_name(name) for name in names}
    if len(kinds := {model.takes for model in models.values()}) > 1:
        raise ValueError(f"these models take different data ({' and '.join(sorted(kinds))}); run them separately")
    return models


def check_can_be_sampled(models: Mapping[str, Model]) -> None:
    if others := [name for name, model in models.items() if not isinstance(model, SampledModel)]:
        raise ValueError(f"only sv and level-sv can be sampled, not {list_some(others)}")


def chosen_device(flags: Flags) -> str:
    return flags.get("device") or ("cuda" if torch.cuda.is_available() else "cpu")


@contextlib.contextmanager
def resources(flags: Flags) -> Iterator[dict[str, Any]]:
    """The `device`, `progress` and `client` of a fit or backtest."""
    where = {"device": chosen_device(flags), "progress": flags["progress"]}
    address, workers = flags["scheduler"], flags["workers"]
    if address is None and workers is None:
        yield where
        return
    if address is not None and workers is not None:
        raise ValueError("give --scheduler or --workers, not both")
    try:
        from distributed import Client, LocalCluster
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            "--scheduler and --workers need Dask: install torchvol with its `dask` extra"
        ) from None
    with contextlib.ExitStack() as stack:
        if workers is not None:
            check_count("--workers", workers, 1, 1024)
            quiet = {
                "dashboard_address": None,
                "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
                "silence_logs": logging.CRITICAL,
            }
            address = stack.enter_context(
                LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", **quiet)
            )
        yield where | {"client": stack.enter_context(Client(address, timeout=15))}


def load_data(flags: Flags, takes: str) -> pd.DataFrame:
    return load_data_and_proxy(flags, takes)[0]


def load_data_and_proxy(flags: Flags, takes: str) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """What models that take this kind of data are given, and realized variances if there are any.

    Prices become percent log returns.
    """
    suitable = {"returns": ("prices", "returns"), "rates": ("rates",), "yields": ("yields", "rates")}[takes]
    kind = flags.get("kind") or (
        "rates" if list(flags["files"]) == [f"{EXAMPLE}rates"] and "rates" in suitable else suitable[0]
    )
    check_choice("--input", kind, KINDS)
    if kind not in suitable:
        raise ValueError(f"these models take {' or '.join(suitable)}, not {kind}")
    files, columns = list(flags["files"]), list(flags.get("column") or ())
    options: dict[str, Any] = {name: flags.get(name) for name in _READ_OPTIONS}
    proxy = None
    if len(files) == 1 and files[0].startswith(EXAMPLE):
        data = _example(files[0].removeprefix(EXAMPLE), kind, columns)
    else:
        if flags.get("prefer_column") or flags.get("proxy_column"):
            columns, proxy = _preferred(flags, read(files, **options), columns)
        data = read(files, kind, column=columns, maturities=_numbers(flags.get("maturities")), **options)
    data = between(data, flags.get("first"), flags.get("last"))
    if given := flags.get("proxy"):
        proxy = read(given, **options) if Path(given).exists() else read(files, column=given, **options)
        data = data.drop(columns=given, errors="ignore")
    return log_returns(data) if kind == "prices" else data, proxy


def _preferred(flags: Flags, whole: pd.DataFrame, columns: list[str]) -> tuple[list[str], pd.DataFrame | None]:
    """A study's usual columns for the data and the proxy, where the file has them."""
    usual, realized = flags.get("prefer_column"), flags.get("proxy_column")
    columns = columns or [name for name in whole.columns if name == usual]
    return columns, whole[[realized]] if realized in whole.columns and len(columns) == 1 else None


def _example(name: str, kind: str, columns: list[str]) -> pd.DataFrame:
    check_choice("the example", name, ("stocks", "rates", "yields"))
    holds = "prices" if name == "stocks" else name
    if holds != kind:
        raise ValueError(f"{EXAMPLE}{name} holds {holds}, not {kind}")
    data = datasets.load(name)
    if absent := [column for column in columns if column not in data.columns]:
        raise ValueError(f"{EXAMPLE}{name} has no column {absent[0]!r}, only {list_some(data.columns, 20)}")
    return data[columns] if columns else data


def _numbers(given: str | Sequence[float] | None) -> Sequence[float] | None:
    try:
        return [float(part) for part in given.split(",")] if isinstance(given, str) else given
    except ValueError:
        raise ValueError(f"--maturities must be numbers with commas between them, not {given!r}") from None


def between(data: pd.DataFrame, first: Any, last: Any) -> pd.DataFrame:
    convert = str if isinstance(data.index, pd.DatetimeIndex) else int
    try:
        kept = data.loc[slice(*(None if bound is None else convert(bound) for bound in (first, last)))]
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"--from and --to must be labels like {data.index[0]}, not {first!r} and {last!r}") from None
    if kept.empty:
        raise ValueError(f"no rows lie between {first or 'the start'} and {last or 'the end'}")
    return kept
