"""`torchvol risk`."""

import json
import math
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from torchvol.api.catalog import from_name
from torchvol.cli.data import DataFiles, Flags, load_positions, load_prices
from torchvol.cli.printing import NOTHING_FITTED
from torchvol.data import label
from torchvol.data.wording import percent
from torchvol.money import risk as money
from torchvol.money.result import Risk

_REPORT = "report.html"


def risk(flags: Flags) -> int:
    if flags["kind"] not in (None, "prices"):
        raise ValueError(f"risk takes prices, not {flags['kind']}")
    model = flags["model"] and from_name(flags["model"])
    source = DataFiles().with_flags(flags)
    prices = load_prices(source)
    positions = load_positions(source, prices)
    options = {name: flags[name] for name in ("window", "shocks", "paths", "seed", "state", "amend", "device")}
    options |= {name: flags[name] for name in ("horizons", "levels") if flags[name]}
    result = money.risk(prices, positions, model=model, **options)

    page = flags["report"] or (flags["state"] and Path(flags["state"]) / _REPORT)
    if flags["as_json"]:
        print(json.dumps(_as_json(result), allow_nan=False))
    else:
        print(result.summary())
        _print_lights(result)
    if page:
        # The ledger's own page shows what the ledger holds, which a run on older prices does not change.
        (result if flags["report"] else money.last_night_in(Path(flags["state"]))).report(page)
        print(f"Report: {page}", file=sys.stderr if flags["as_json"] else sys.stdout)
    if result._has_estimates:
        return 0
    print("error: some of the figures could not be worked out", file=sys.stderr)
    return NOTHING_FITTED


def _print_lights(result: Risk) -> None:
    for level, rows in result.breaches().groupby("level") if result._history is not None else ():
        count = f"{rows['breached'].sum():,} of {len(rows):,} days"
        light = rows["traffic_light"].iloc[-1]
        print(f"The {percent(level)} value at risk was breached on {count}; the Basel light is {light}.")


def _as_json(result: Risk) -> dict[str, Any]:
    fields = {
        "date": label(result.date),
        "currency": result._currency,
        "options": result.options,
        "risk": _records(result.table),
        "contributions": _records(result.contributions),
        "notes": _records(result.notes),
    }
    if result._history is not None:
        fields["history"] = _records(result.breaches())
        longer = sorted(set(result._history["horizon"]) - {1})
        fields["longer_history"] = [{"horizon": int(h)} | row for h in longer for row in _records(result.breaches(h))]
    return fields


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    def plain(value: Any) -> Any:
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            return None
        return value if isinstance(value, bool | int | float | str) else label(value)

    return [{name: plain(value) for name, value in row.items()} for row in table.to_dict("records")]
