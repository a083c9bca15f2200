"""A command's `--out` folder: the saved results, the report, and its tables as CSV."""

import hashlib
import re
import shutil
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchvol.api.comparing import compare, likelihood_ratio
from torchvol.api.loading import load
from torchvol.cli import report_options
from torchvol.cli.data import Flags, load_forecasts, load_weights
from torchvol.errors import DataWarning, warn
from torchvol.storage import folders, saved_tables

REPORT = "report.html"
_EARLIER_REPORT = "report-earlier.html"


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


class Collection:
    """Several results, each in a subfolder. The folder is claimed before any work; without one, nothing is kept."""

    def __init__(self, folder: Path | None, identity: dict[str, Any]) -> None:
        self.folder = folder
        self.results = dict[str, Any]()
        self._manifest = {} if folder is None else folders.claim(folder, "collection", identity)
        self._members: dict[str, str] = {}
        # To export beside the report's own.
        self.tables: dict[str, pd.DataFrame] = {}

    def place_for(self, name: str) -> Path | None:
        self._members.setdefault(name, f"{len(self._members) + 1:02}-{slug(name)}")
        return None if self.folder is None else self.folder / self._members[name]

    def add(self, name: str, result: Any) -> None:
        self.results[name] = result
        if (place := self.place_for(name)) is not None and result._saved_kind != "backtest":
            result._save(place, self._manifest["identity"])

    def finish(
        self, presentation: dict[str, Any], proxy: pd.DataFrame | None, added: Mapping[str, pd.DataFrame], **shown: Any
    ) -> None:
        """`presentation` is what a study file says of its report, and `shown` what the flags say.

        `added` has the user's own forecasts, which the backtests here include but their saved folders don't.
        """
        if self.folder is not None:
            tables = {} if proxy is None else {"proxy": proxy.rename_axis("date").reset_index()}
            saved_tables.finish(
                self.folder, self._manifest | {"members": self._members, "presentation": presentation}, tables
            )
            report_options.remember(self.folder, shown | {"added": added})
            publish(self.folder, self.results, proxy, **presentation, **shown)
            for title, table in self.tables.items():
                export(self.folder, title, table)


def with_forecasts(result: Any, tables: Mapping[str, pd.DataFrame]) -> Any:
    for name, table in tables.items() if result._saved_kind == "backtest" else ():
        result = result.add(name, table)
    return result


def republish(folder: Path, flags: Flags) -> None:
    """Write the report of a saved folder again, as it was. The flags change this one report."""
    loaded = load(folder)
    manifest = folders.read_manifest(folder)
    recalled = report_options.recall(folder, manifest)
    options = manifest.get("presentation", {}) | (recalled or {})
    if "proxy" in manifest["tables"]:
        options["proxy"] = saved_tables.read_table(folder, manifest, "proxy").set_index("date")
    results = loaded if isinstance(loaded, dict) else {loaded._name: loaded}
    if not isinstance(loaded, dict):
        results = {options.pop("name", loaded._name): loaded}

    given = load_forecasts(flags)
    if given and not any(result._saved_kind == "backtest" for result in results.values()):
        raise ValueError(f"--forecasts needs a backtest, and {folder} holds none")
    remembered = options.pop("added", {})
    added = given or remembered
    results = {name: with_forecasts(result, added) for name, result in results.items()}
    if flags["weights"]:
        portfolios = [name for name, result in results.items() if result._saved_kind == "portfolio"]
        if not portfolios:
            raise ValueError(f"--weights needs a fit of dcc or ccc, and {folder} holds none")
        options["weights"] = load_weights(flags, results[portfolios[0]].margins.status.index)
        options["forecasts"] = {
            name: its for name, its in options.get("forecasts", {}).items() if name not in portfolios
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
    publish(folder, results, **options)


def publish(
    folder: Path,
    results: Mapping[str, Any],
    proxy: pd.DataFrame | None = None,
    title: str = "",
    periods: Mapping[str, Any] | None = None,
    likelihood_ratios: list[list[str]] | None = None,
    before_path: Callable[[], None] = lambda: None,
    **shown: Any,
) -> None:
    """Write the report and its tables. The last line printed is the report's path."""
    fits = {name: result for name, result in results.items() if result._saved_kind == "fit"}
    tests = {tuple(pair): likelihood_ratio(*(fits[name] for name in pair)) for pair in likelihood_ratios or ()}
    ratios = pd.concat(tests, names=["restricted", "full", "series"]) if tests else None
    from torchvol.report.content import Context
    from torchvol.report.page import write_report

    context = Context(title, proxy, periods or {}, compare(fits) if len(fits) > 1 else None, ratios, **shown)
    views = {name: result._view() for name, result in results.items()}
    tables = {table.title: table.frame for table in write_report(views, folder / REPORT, context)}
    for name, view in views.items():
        tables |= {f"Fit {name} {title}": table for title, table in view.exported_tables().items()}
    for name, table in tables.items():
        export(folder, name, table)
    before_path()
    print(f"Report: {folder / REPORT}")


def export(folder: Path, name: str, table: pd.DataFrame) -> None:
    (folder / "tables").mkdir(exist_ok=True)
    saved_tables.export_csv(table, folder / "tables" / f"{slug(name)}.csv")
