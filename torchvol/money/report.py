"""The one-page report of a night's risk."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchvol.data import label
from torchvol.data.wording import days, percent, plural
from torchvol.evaluation.risk import BASEL_DAYS
from torchvol.report.content import Context, Page
from torchvol.report.drawing import ALERT, DATA, MODEL, Draw
from torchvol.report.view import View

_MOST_CONTRIBUTORS = 10


class RiskView(View):
    position = 0
    title = "Risk in money"

    def overall_figures(self) -> dict[str, Draw]:
        figures: dict[str, Draw] = {"contributions": contributions}
        if self.result._history is not None and len(self.result.breaches()):
            figures["breaches"] = breaches
        return figures

    def units(self) -> str:
        """Its section names the currency."""
        return ""

    def series(self) -> list[object]:
        return list(self.result.positions.index)

    def drawable_series(self) -> list[object]:
        return self.series()

    def add_to(self, page: Page, name: str, context: Context) -> None:
        risk = self.result
        page.all_clear = "The model has every holding, and nothing stood in for any."
        page.findings += self._findings()
        for asset, note in risk.notes.to_numpy():
            if not note.startswith("Cash"):
                page.warnings.append(note if asset is None else f"{label(asset)}: {note}")

        sides = [risk._money(risk.positions.clip(**{end: 0}).sum()) for end in ("lower", "upper")]
        lead = (
            f"In {risk._unit}, and a loss is negative. The book is long {sides[0]} and short {sides[1].lstrip('-')}, "
            f"any cash included. The model is {risk.options['model']}, on the last {risk.options['window']:,} days."
        )
        section = page.section(f"After the close of {label(risk.date)}", lead)
        note = (
            "The value at risk is the loss that is not exceeded with that probability, and the shortfall is the mean "
            "loss beyond it. ± is a standard error of the simulation. A change is since the last recorded night."
        )
        section.table("Figures", note, risk._in_words(self._with_changes(risk.table, "table", ["horizon", "level"])))
        if risk.positions.empty:
            return
        horizon, level = risk.table.iloc[0][["horizon", "level"]]
        rows = self._with_changes(risk.contributions, "contributions", ["horizon", "level", "asset"])
        largest = rows.loc[risk._largest(horizon, level, _MOST_CONTRIBUTORS).index].drop(columns=["horizon", "level"])
        note = f"In {risk._unit}, over {days(horizon)} at {percent(level)}. Those of all holdings add up to the book's."
        section.table("The largest contributors", note, risk._in_words(largest))
        section.picture("All horizons", contributions, risk)
        if "breaches" in self.overall_figures():
            section.picture("The ledger", breaches, risk)
            breached = risk.breaches().query("breached")
            table = risk._in_words(breached[["level", "var", "outcome"]])
            table = table.set_index(breached["target"].map(label).rename("day"), append=True).swaplevel()
            section.table("Breaches", f"In {risk._unit}, over one day.", table.iloc[::-1], folded=len(table) > 10)

    def _with_changes(self, table: pd.DataFrame, name: str, keys: list[str]) -> pd.DataFrame:
        if self.result._previous is None:
            return table
        now, before = (
            rows.astype(dict.fromkeys(keys, str)).set_index(keys)
            for rows in (table, getattr(self.result._previous, name))
        )
        # A holding that is new tonight contributed nothing then.
        before = before.reindex(now.index, fill_value=0.0 if "asset" in keys else np.nan)
        headings = {"position": "change in position", "var": "change in value at risk", "es": "change in shortfall"}
        return table.assign(
            **{heading: (now[key] - before[key]).to_numpy() for key, heading in headings.items() if key in now}
        )

    def _findings(self) -> list[str]:
        risk = self.result
        first = risk.table.iloc[0]
        last = risk.table.iloc[-1]
        unit = f" ({risk._currency})" if risk._currency else ""
        findings = [
            f"The {percent(first['level'])} value at risk over {days(first['horizon'])} is "
            f"{risk._money(first['var'])}{unit}. The {percent(last['level'])} shortfall over {days(last['horizon'])} "
            f"is {risk._money(last['es'])}."
        ]
        if risk._previous is not None:
            change = self._with_changes(risk.table, "table", ["horizon", "level"])["change in value at risk"].iloc[0]
            if pd.notna(change):
                than = f"{risk._money(abs(change))} {'more' if change < 0 else 'less'} at risk"
                findings.append(f"That is {than} than after {label(risk._previous.date)}.")
        if "breaches" in self.overall_figures():
            for level, rows in risk.breaches().groupby("level"):
                recent = rows.iloc[-BASEL_DAYS:]
                findings.append(
                    f"The {percent(level)} value at risk was breached on {recent['breached'].sum()} of the last "
                    f"{plural(len(recent), 'day')}, where {level * len(recent):.1f} would be expected. The Basel light "
                    f"is {rows['traffic_light'].iloc[-1]}."
                )
        return findings


def contributions(figure: Figure, risk: Any, series: object = None) -> None:
    """The holdings that add most to the expected shortfall, at the last level."""
    level = risk.table["level"].iloc[-1]
    horizons = risk.table["horizon"].unique()
    figure.set_size_inches(9, 1.1 + 0.22 * min(len(risk.positions), _MOST_CONTRIBUTORS))
    for horizon, axes in zip(horizons, figure.subplots(1, len(horizons), squeeze=False)[0], strict=True):
        rows = risk._largest(horizon, level, _MOST_CONTRIBUTORS).iloc[::-1]
        axes.barh(range(len(rows)), rows["es"], color=np.where(rows["es"] < 0, MODEL, DATA))
        axes.set_yticks(range(len(rows)), [label(name)[:24] for name in rows["asset"]], fontsize=8)
        axes.set(title=f"{percent(level)} shortfall over {days(horizon)}", xlabel=f"in {risk._unit}")
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.xaxis.set_major_formatter(lambda amount, _: risk._money(amount))


def breaches(figure: Figure, risk: Any, series: object = None) -> None:
    """Each day's gain against the value at risk that was reported the night before, with breaches marked."""
    history = risk.breaches()
    gains = history.drop_duplicates("target")
    figure.set_size_inches(9, 2.8)
    axes = figure.subplots()
    axes.vlines(
        gains["target"], 0, gains["outcome"], color=DATA, linewidth=2 if len(gains) < 150 else 0.7, label="gain"
    )
    for number, (level, rows) in enumerate(history.groupby("level")):
        style: dict[str, Any] = {"linestyle": "--" if number else "-", "marker": "_" if len(rows) == 1 else None}
        axes.plot(
            rows["target"], rows["var"], color=MODEL, linewidth=1, label=f"{percent(level)} value at risk", **style
        )
    breached = history[history["breached"]]
    axes.plot(breached["target"], breached["outcome"], "o", color=ALERT, markersize=4, label="breach")
    axes.set_ylabel(f"in {risk._unit}")
    axes.yaxis.set_major_formatter(lambda amount, _: risk._money(amount))
    figure.legend(loc="outside upper right", ncols=5)
