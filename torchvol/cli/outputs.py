"""A command's `--out` folder: the saved results, the report, its tables as CSV, and the flags it was written with."""

import functools
import hashlib
import itertools
import re
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchvol.api import paper_table
from torchvol.api.comparing import compare
from torchvol.api.loading import load
from torchvol.backtesting.result import Backtest
from torchvol.base.fit import Fit
from torchvol.cli.data import DataFiles, Flags, load_forecasts, load_weights, named_files
from torchvol.cli.findings import ratio_table
from torchvol.data.wording import chosen_labels
from torchvol.errors import DataWarning, list_some, warn
from torchvol.locks import FileLockedError
from torchvol.models.dcc.fit import PortfolioFit
from torchvol.money.result import Risk
from torchvol.storage import folders, saved_tables

REPORT = "report.html"
_EARLIER_REPORT = "report-earlier.html"

_KEY = "report"
_PREFIX = "report-"


def slug(name: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:80]


def frame_fingerprint(frame: pd.DataFrame | None) -> str | None:
    if frame is None:
        return None
    return hashlib.sha256(
        pd.util.hash_pandas_object(frame).to_numpy().tobytes() + repr(list(frame)).encode()
    ).hexdigest()


def fingerprint_with(data: pd.DataFrame, extras: Iterable[pd.DataFrame | None]) -> str:
    return "+".join(str(frame_fingerprint(table)) for table in (data, *extras))


class Output:
    """The results of a command, and their folder if there is one. Nothing is written to it until there is a result.

    `kind` is what the folder's manifest calls it. A "collection" has each result in a subfolder, and any other kind is
    that of its only result. `identity` names what the results depend on. A lone backtest works out its own.
    """

    def __init__(self, folder: Path | None, kind: str, identity: dict[str, Any]) -> None:
        self.folder = folder
        self.results: dict[str, Any] = {}
        # To export beside the report's own.
        self.tables: dict[str, pd.DataFrame] = {}
        self._kind = kind
        self._identity = identity
        self._members: dict[str, str] = {}
        if folder is not None and kind != "backtest":
            folders.check_claimable(folder, kind, identity)

    def place_for_backtest(self, name: str) -> Path | None:
        """A backtest saves itself, and may take long, so the results so far are saved first."""
        if self.folder is None:
            return None
        self._save_results(self.folder)
        return self._place_for(self.folder, name)

    def _place_for(self, folder: Path, name: str) -> Path:
        if self._kind != "collection":
            self._members[name] = ""
            return folder
        folders.claim(folder, self._kind, self._identity)
        self._members[name] = f"{len(self._members) + 1:02}-{slug(name)}"
        return folder / self._members[name]

    def _save_results(self, folder: Path) -> None:
        for name, result in self.results.items():
            if name not in self._members:
                result._save(self._place_for(folder, name), self._identity)

    def finish(self, options: dict[str, Any]) -> Path | None:
        """Save the rest, and write the report with these options. It gives the report's path."""
        if self.folder is None:
            return None
        self._save_results(self.folder)
        if self._kind == "collection":
            saved_tables.finish(self.folder, folders.read_manifest(self.folder) | {"members": self._members}, {})
        else:
            options = options | {"name": next(iter(self.results))}
        # The backtests here have the added forecasts already. Their saved folders don't.
        shown = {key: value for key, value in options.items() if key not in ("name", "added", "added_horizon")}
        with folders.exclusive(self.folder):
            remember(self.folder, options)
            return publish(self.folder, self.results, exported=self.tables, **shown)


def with_forecasts(result: Any, tables: Mapping[str, pd.DataFrame], horizon: int) -> Any:
    for name, table in tables.items() if isinstance(result, Backtest) else ():
        result = result.add(name, table, horizon=horizon)
    return result


def republish(folder: Path, flags: Flags) -> Path:
    """Write the report of a saved folder again, as it was. The flags change this one report."""
    loaded = load(folder)
    if isinstance(loaded, Risk):
        return loaded.report(folder / REPORT)
    manifest = folders.read_manifest(folder)
    recalled = recall(folder, manifest)
    # An older study has its title, periods and proxy apart from the other options.
    options = manifest.get("presentation", {}) | (recalled or {})
    if "proxy" in manifest["tables"]:
        options["proxy"] = saved_tables.read_table(folder, manifest, "proxy").set_index("date")
    results = loaded if isinstance(loaded, dict) else {options.pop("name", loaded._name): loaded}

    source = DataFiles().with_flags(flags)
    given = load_forecasts(named_files(flags["forecasts"]), source)
    if given and not any(isinstance(result, Backtest) for result in results.values()):
        raise ValueError(f"--forecasts needs a backtest, and {folder} holds none")
    remembered = options.pop("added", {}), options.pop("added_horizon", 1)
    added = (given, flags["forecasts_horizon"] or 1) if given else remembered
    results = {name: with_forecasts(result, *added) for name, result in results.items()}
    if source.weights:
        portfolios = [name for name, result in results.items() if isinstance(result, PortfolioFit)]
        if not portfolios:
            raise ValueError(f"--weights needs a fit of dcc or ccc, and {folder} holds none")
        options["weights"] = load_weights(source, results[portfolios[0]].margins.status.index)
        options["forecasts"] = {
            name: table for name, table in options.get("forecasts", {}).items() if name not in portfolios
        }
    if flags["series"]:
        options["series"] = flags["series"]
    if recalled is None and (folder / REPORT).exists() and not (folder / _EARLIER_REPORT).exists():
        shutil.copyfile(folder / REPORT, folder / _EARLIER_REPORT)
        warn(
            f"{folder} has no record of the flags that its report was written with, so the new one may differ. "
            f"The old one is kept as {_EARLIER_REPORT}",
            DataWarning,
        )
    with folders.exclusive(folder):
        return publish(folder, results, **options)


def publish(
    folder: Path,
    results: Mapping[str, Any],
    proxy: pd.DataFrame | None = None,
    title: str = "",
    periods: Mapping[str, Any] | None = None,
    likelihood_ratios: list[list[str]] | None = None,
    ratios: pd.DataFrame | None = None,
    exported: Mapping[str, pd.DataFrame] | None = None,
    **shown: Any,
) -> Path:
    """Write the report, its tables and those to be `exported` beside them, and give the report's path."""
    from torchvol.report.content import Context
    from torchvol.report.page import write_report

    fits = {name: result for name, result in results.items() if isinstance(result, Fit)}
    if likelihood_ratios:
        # An older folder has the pairs, and not their tests.
        ratios = ratio_table(fits, likelihood_ratios)
    if ratios is not None:
        ratios = ratios.set_index(["restricted", "full", "series"])
    context = Context(title, proxy, periods or {}, compare(fits) if len(fits) > 1 else None, ratios, **shown)
    views = {name: result._view() for name, result in results.items()}
    tables = {table.title: table.frame for table in write_report(views, folder / REPORT, context)}
    for name, view in views.items():
        tables |= {f"Fit {name} {title}": table for title, table in view.exported_tables().items()}
    (folder / "tables").mkdir(exist_ok=True)
    _write_latex(folder, results, context)
    _export(folder / "tables", {**(exported or {}), **tables})
    return folder / REPORT


def _write_latex(folder: Path, results: Mapping[str, Any], context: Any) -> None:
    """Write the table of estimates as LaTeX, for a lone series or for the first that was chosen."""
    fits = {name: fit for name, fit in results.items() if isinstance(fit, Fit) and not fit._dynamics.plan.is_shared}
    known = next(iter(fits.values())).params.index if fits else pd.Index([])
    chosen = list(known) if len(known) == 1 else chosen_labels(context.series or (), known, all_known=False)[:1]
    for series in chosen:
        if good := {name: fit for name, fit in fits.items() if fit.converged.get(series, False)}:
            text = str(paper_table.table(good, series, context.errors).to_latex())
            folders.write_atomically(folder / "tables" / "estimates.tex", functools.partial(_write_text, text))


def _write_text(text: str, path: Path) -> None:
    path.write_text(text, "utf-8")


def _file_names(titles: list[str]) -> list[str]:
    """Titles with the same `slug` keep their letters of other scripts, and failing that get a number."""
    slugs = [slug(title) for title in titles]
    names: list[str] = []
    for title, plain in zip(titles, slugs, strict=True):
        stem = plain if slugs.count(plain) == 1 else re.sub(r"[\W_]+", "-", title.casefold()).strip("-")[:60]
        numbered = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        names.append(next(name for name in numbered if name not in names and (name == plain or name not in slugs)))
    return names


def _export(folder: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    """A table that is open in a spreadsheet does not keep the others from being written."""
    locked = []
    for name, table in zip(_file_names(list(tables)), tables.values(), strict=True):
        path = folder / f"{name}.csv"
        try:
            saved_tables.export_csv(table, path)
        except FileLockedError:
            locked.append(path)
    if locked:
        raise FileLockedError(
            f"another program, such as Excel, has {list_some(locked)} open, and the old table is still there. "
            "The results, the report and the other tables were written. Close it, and run the command again"
        )


def remember(folder: Path, options: Mapping[str, Any]) -> None:
    """Each option is a plain value, a table or a dict of tables. They replace those of an earlier report."""
    tables: dict[str, pd.DataFrame] = {}

    def encoded(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            name = f"{_PREFIX}{len(tables) + 1}"
            by_number = value.set_axis([str(number) for number in range(value.shape[1])], axis=1)
            tables[name] = by_number.rename_axis("row").reset_index()
            return {"table": name, "index": value.index.name, "columns": list(value.columns)}
        if isinstance(value, Mapping):
            return {"each": {name: encoded(part) for name, part in value.items()}}
        return {"value": value}

    record = {name: encoded(value) for name, value in options.items()}
    manifest = folders.read_manifest(folder)
    saved_tables.finish(folder, manifest | {_KEY: record}, tables, kept=manifest["tables"])


def recall(folder: Path, manifest: dict[str, Any]) -> dict[str, Any] | None:
    """The options of the folder's report, or None if it has no record of them."""

    def decoded(record: dict[str, Any]) -> Any:
        if "table" in record:
            table = saved_tables.read_table(folder, manifest, record["table"]).set_index("row")
            return table.rename_axis(record["index"]).set_axis(record["columns"], axis=1)
        if "each" in record:
            return {name: decoded(part) for name, part in record["each"].items()}
        return record["value"]

    return decoded({"each": manifest[_KEY]}) if _KEY in manifest else None
