"""The ledger of nightly runs: a folder with a manifest and an SQLite database.

Each night is one transaction, so a kill or a full disk leaves all of it or none, and runs at once take turns. No row is
ever changed. A night that is amended gets a new revision, and the old one stays.
"""

import contextlib
import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from torchvol.data import label
from torchvol.data.amounts import AssetNames
from torchvol.money.night import Night
from torchvol.storage import folders

KIND = "ledger"
_DATABASE = "ledger.sqlite"
_SECONDS_TO_WAIT = 3600
_SCHEMA = (
    "nights (night INTEGER PRIMARY KEY, date TEXT NOT NULL, options TEXT NOT NULL, currency TEXT)",
    "positions (night INTEGER, asset TEXT, position REAL, priced TEXT)",
    "forecasts (night INTEGER, horizon INTEGER, level REAL, var REAL, es REAL, var_error REAL, es_error REAL)",
    "contributions (night INTEGER, horizon INTEGER, level REAL, asset TEXT, position REAL, var REAL, es REAL)",
    "notes (night INTEGER, asset TEXT, note TEXT)",
    "outcomes (night INTEGER, horizon INTEGER, target TEXT, outcome REAL, PRIMARY KEY (night, horizon))",
)
_IN_FORCE = "SELECT max(night) FROM nights GROUP BY date"


class Ledger:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    @classmethod
    @contextlib.contextmanager
    def opened(cls, folder: Path, *, to_write: bool) -> Iterator["Ledger"]:
        if to_write:
            _claim(folder)
        path = folder / _DATABASE
        if not to_write and not path.exists():
            raise ValueError(f"the ledger in {folder} has no night yet")
        try:
            with contextlib.closing(sqlite3.connect(path, _SECONDS_TO_WAIT, isolation_level=None)) as connection:
                ledger = cls(connection)
                if to_write:
                    ledger._create_tables()
                yield ledger
        except sqlite3.OperationalError as error:
            raise OSError(f"could not use {path}: {error}. The nights recorded before are intact") from error
        except sqlite3.DatabaseError as error:
            raise ValueError(f"{path} is damaged: {error}") from error

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """No other run writes until it ends. It is undone by any error."""
        with self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield

    def _create_tables(self) -> None:
        with self.transaction():
            for table in _SCHEMA:
                self._connection.execute(f"CREATE TABLE IF NOT EXISTS {table}")
            for name in ("positions", "forecasts", "contributions", "notes"):
                self._connection.execute(f"CREATE INDEX IF NOT EXISTS {name}_by_night ON {name} (night)")

    def _query(self, sql: str, *values: object) -> pd.DataFrame:
        cursor = self._connection.execute(sql, values)
        return pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description])

    def _insert(self, table: str, night: int, rows: pd.DataFrame) -> None:
        marks = ", ".join("?" for _ in range(1 + rows.shape[1]))
        self._connection.executemany(
            f"INSERT INTO {table} VALUES ({marks})", ((night, *row) for row in rows.astype(object).to_numpy().tolist())
        )

    def dates(self) -> pd.DatetimeIndex:
        return _dates(self._query("SELECT DISTINCT date FROM nights ORDER BY date")["date"])

    def add(self, night: Night) -> None:
        about = night.date.isoformat(), json.dumps(night.options), night.currency
        number = self._connection.execute("INSERT INTO nights VALUES (NULL, ?, ?, ?)", about).lastrowid
        assert number is not None
        assets = night.positions.index
        priced = [night.priced[asset].isoformat() if asset in night.priced.index else None for asset in assets]
        positions = {"asset": list(map(label, assets)), "position": night.positions.to_numpy(), "priced": priced}
        self._insert("positions", number, pd.DataFrame(positions, dtype=object))
        self._insert("forecasts", number, night.table)
        self._insert("contributions", number, night.contributions.assign(asset=night.contributions["asset"].map(label)))
        notes = [(None if asset is None else label(asset), note) for asset, note in night.notes.to_numpy()]
        self._insert("notes", number, pd.DataFrame(notes, columns=["asset", "note"], dtype=object))

    def night(self, date: pd.Timestamp) -> Night:
        """A night in its latest revision. The assets' names are text."""
        sql = "SELECT night, options, currency FROM nights WHERE date = ? ORDER BY night DESC"
        number, options, currency = self._connection.execute(sql, [date.isoformat()]).fetchone()
        table, contributions, notes = (self._rows(name, number) for name in ("forecasts", "contributions", "notes"))
        notes = notes.astype(object).where(notes.notna(), None)
        return Night(date, *self._positions(number), table, contributions, notes, json.loads(options), currency)

    def _rows(self, table: str, night: int) -> pd.DataFrame:
        return self._query(f"SELECT * FROM {table} WHERE night = ? ORDER BY rowid", night).drop(columns="night")

    def _positions(self, night: int) -> tuple[pd.Series, pd.Series]:
        rows = self._rows("positions", night).set_index("asset")
        priced = rows["priced"].dropna()
        return rows["position"].astype(float), pd.Series(_dates(priced), priced.index)

    def settle(self, prices: pd.DataFrame) -> None:
        """Record the outcome of every forecast whose horizon these prices reach."""
        waiting = self._query(
            "SELECT DISTINCT night, date, horizon FROM nights JOIN forecasts USING (night) "
            f"LEFT JOIN outcomes USING (night, horizon) WHERE outcome IS NULL AND night IN ({_IN_FORCE})"
        )
        rows_seen = prices.index.searchsorted(_dates(waiting["date"]), "right")
        for (number, _, horizon), seen in zip(waiting.to_numpy().tolist(), rows_seen, strict=True):
            if 0 < seen <= len(prices) - horizon:
                gain = _gain(*self._positions(number), prices.iloc[: seen + horizon], seen)
                outcome = number, horizon, prices.index[seen + horizon - 1].isoformat(), gain
                self._connection.execute("INSERT INTO outcomes VALUES (?, ?, ?, ?)", outcome)

    def history(self, until: pd.Timestamp) -> pd.DataFrame:
        """Rows of `horizon, origin, target, level, var, es, outcome`, for the outcomes known by then."""
        table = self._query(
            "SELECT horizon, date AS origin, target, level, var, es, outcome FROM nights JOIN forecasts USING (night) "
            f"JOIN outcomes USING (night, horizon) WHERE target <= ? AND night IN ({_IN_FORCE}) "
            "ORDER BY horizon, date, level",
            until.isoformat(),
        )
        numbers = {"horizon": int, **dict.fromkeys(("level", "var", "es", "outcome"), float)}
        return table.astype(numbers).assign(origin=_dates(table["origin"]), target=_dates(table["target"]))


def _dates(texts: pd.Series) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.to_datetime(texts.tolist(), format="ISO8601"))


def _gain(positions: pd.Series, priced: pd.Series, prices: pd.DataFrame, seen: int) -> float:
    """A book's gain from the row `seen` to the last row. A holding with no price gains nothing.

    Both prices come from today's table, so a dividend that has rescaled the past does no harm. The first is that of the
    day on which the holding was last priced then, so a move that arrives late is still counted, once.
    """
    names = AssetNames(prices.columns)
    total = 0.0
    for asset, amount in positions.items():
        if (column := names.find(asset)) is None:
            continue
        values = prices[column].to_numpy()
        rows = np.flatnonzero(values > 0)
        known = prices.index.searchsorted(priced[asset], "right") if asset in priced.index else seen
        if len(rows):
            first = rows[max(0, rows.searchsorted(known) - 1)]
            total += amount * (values[rows[-1]] / values[first] - 1)
    return float(total)


def _claim(folder: Path) -> None:
    try:
        folders.claim(folder, KIND, {}, complete=True, tables={})
    except folders.FolderInUseError:
        # Another run may have begun the ledger just now.
        folders.claim(folder, KIND, {}, complete=True, tables={})
