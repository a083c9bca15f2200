import zipfile

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from torchvol.reading.request import Request
from torchvol.reading.weights import read_weights

PRICES = pd.DataFrame(
    {"KO": [50.0, 60.0], "BRK-B": [300.0, np.nan], "ESH4": 4000.0}, pd.date_range("2024-01-02", periods=2)
)
BOOK = {"KO": 6000.0, "BRK-B": -3000.0}
EXPORT = """Positions as of 2024/01/03

Name,Symbol,Asset Class,Quantity,Price,Market Value,Notional Value,% of Account,Cost Basis
COCA COLA,KO,Equity,100,$60.00,"$6,000.00","6,000.00",150%,N/A
3M,BRK.B,Equity,-10,$300.00,"($3,000.00)","-3,000.00",-75%,--
US DOLLAR,USD,Cash,--,--,$400.00,--,10%,--
GOVT MONEY MARKET,XXMM**,Equity,,,$600.00,,15%,
Account Total,,,,,"$4,000.00",,,

Number of holdings,,,2
"Prices are delayed, and may be wrong."
"""


@pytest.fixture
def read(tmp_path):
    def read(content, prices=PRICES, **options):
        (tmp_path / "book.csv").write_text(content, "utf-8")
        return tv.read_positions(tmp_path / "book.csv", prices, **options)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "options", "says"),
    [
        ("ticker,market_value\nKO,6000\nBRK-B,-3000", {}, "'market_value' as money"),
        ("Symbol;Wert in EUR\nKO;6.000,00\nbrk/b;-3.000,00", {}, "brk/b as BRK-B"),
        ("Symbol,Value ($000)\nKO,6\nBRK B,-3", {}, "in units of 1,000"),
        ("Symbol,Shares,Price\nKO,200,30\nBRK.B,-20,150", {}, "times 'Price'"),
        ("Symbol,Qty\nKO,100\nBRK.B,-10", {}, "times the last price"),
        ("Symbol,Side,Value\nKO,Long,2000\nBRK.B,Short,3000\nKO,Long,4000", {}, "several rows of KO"),
        ("Symbol,Weight (%)\nKO,60\nBRK.B,-30", {"value": 1e4}, "a book worth 10,000"),
        ("KO,100\nBRK.B,-10", {"units": "shares"}, "as shares"),
        ("Symbol,Shares,Value\nKO,100,6000\nBRK.B,-10,", {}, "where that is blank"),
    ],
)
def test_money_shares_and_percent_give_the_same_book_and_say_how(read, content, options, says):
    positions = read(content, **options)
    assert positions.to_dict() == BOOK
    assert says in positions.attrs["read_as"]


@pytest.mark.parametrize("prices", [PRICES, None])
def test_an_export_loses_its_titles_totals_and_notes_and_keeps_its_cash(read, prices):
    positions = read(EXPORT, prices)
    assert positions.to_dict() == {"KO": 6000, "BRK.B" if prices is None else "BRK-B": -3000, "cash": 1000}
    assert "Account Total" in positions.attrs["read_as"]


def test_the_same_export_gives_weights(tmp_path):
    (tmp_path / "book.csv").write_text(EXPORT, "utf-8")
    weights = read_weights(tmp_path / "book.csv", PRICES.columns, Request())
    assert weights.to_dict() == {"% of Account": {"KO": 1.5, "BRK-B": -0.75}}


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("Ticker,Weight\nKO,60\nBRK.B,40", "read as percent"),
        ("Ticker,Market Value\nKO,6000\nBRK.B,4000", "risk in money"),
    ],
)
def test_weights_in_other_units_are_converted_with_a_warning(tmp_path, content, warning):
    (tmp_path / "book.csv").write_text(content, "utf-8")
    with pytest.warns(tv.DataWarning, match=warning):
        assert read_weights(tmp_path / "book.csv", PRICES.columns, Request()).iloc[:, 0].tolist() == [0.6, 0.4]


def test_a_future_counts_at_its_notional_value_or_is_left_out_with_a_note(read):
    content = "Ticker,Asset Class,Market Value,Notional Value\nKO,Equity,6000,6000\nESH4,Futures,0,-200000"
    assert read(content).to_dict() == {"KO": 6000, "ESH4": -200_000}
    with pytest.warns(tv.DataWarning, match="ESH4: a derivative that was left out.*-200,000"):
        positions = read(content, PRICES.drop(columns="ESH4"))
    assert [asset for asset, _ in positions.attrs["notes"]] == ["ESH4"]


@pytest.mark.parametrize(
    "content", ["KO,6000\nBRK.B,-3000", "name,book\nKO,6000\nBRK.B,-3000", ",0\nKO,6000\nBRK.B,-3000"]
)
def test_a_unit_that_had_to_be_guessed_is_said(read, content):
    with pytest.warns(tv.DataWarning, match="was read as money"):
        assert read(content).to_dict() == BOOK


@pytest.mark.parametrize(
    ("content", "units"),
    [
        ("date,ticker,shares\n2024-01-03,KO,100\n2024-01-03,BRK.B,-10\n2024-01-02,KO,20", None),
        ("date,KO,BRK.B\n2024-01-02,1000,\n2024-01-03,6000,-3000", "money"),
        ("date,KO,BRK.B\n2024-01-02,20,0\n2024-01-03,100,-10", "shares"),
    ],
)
def test_several_dates_give_a_table(read, content, units):
    table = read(content, units=units)
    assert table.index.tolist() == PRICES.index.tolist()
    assert table.to_dict("list") == {"KO": [1000, 6000], "BRK-B": [0, -3000]}


@pytest.mark.parametrize("prices", [PRICES, None])
@pytest.mark.parametrize(
    ("heading", "holding"),
    [
        ("My book,", "SAP,"),
        ("FUND,EUR", "SAP,#DIV/0!"),
        ("ACME", "SAP,inf"),
        ("Account,None\nTicker,USD", "SAP,about 5"),
    ],
)
def test_a_first_row_that_may_be_a_heading_or_a_holding_is_named(read, prices, heading, holding, recwarn):
    rows = "\nKO,6000\nBRK-B,-3000"
    assert read(heading + rows, prices, units="money").to_dict() == BOOK
    assert not recwarn.list
    with pytest.warns(tv.DataWarning, match=r"row 1 \(SAP\) was taken for a heading"):
        assert read(holding + rows, prices, units="money").to_dict() == BOOK


def test_stars_around_a_ticker_do_not_make_it_cash(read):
    assert "cash" not in read("Symbol,Market Value\n**KO**,6000\nBRK-B,-3000\n```\n")


def test_a_column_of_dates_is_never_taken_for_the_assets(read):
    with pytest.raises(ValueError, match="no column names the assets"):
        read("date,value\n2024-01-02,6000\n2024-01-03,7000\n")


def test_several_currencies_are_taken_only_if_the_file_values_them_in_one(read):
    rows = "\nKO,USD,6600,6000\nBRK.B,EUR,-3000,-3000"
    with pytest.warns(tv.DataWarning, match="exchange rates"):
        positions = read("Symbol,Currency,Local value,Value in EUR" + rows)
    assert (positions.to_dict(), positions.attrs["currency"]) == (BOOK, "EUR")
    with pytest.raises(ValueError, match=r"several currencies \(EUR, USD\)"):
        read("Symbol,Currency,Market value,Cost" + rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Symbol,Weight\nKO,0.6\nBRK.B,0.4", "give the book's worth as `value`"),
        ("KO,0.6\nBRK.B,0.4", "as weights do"),
        ("Symbol,Value\nKO,$6000\nBRK.B,€3000", "several currencies"),
        ("Symbol,Value\nKO,6000\nBRK.B,", "row 3: BRK-B has no amount"),
        ("Symbol,Value\nKO,6000\nSAP,", "row 3: SAP has no amount"),
        ("SAP,#N/A\nKO,6000\nBRK.B,3000", "row 1: SAP has no amount"),
        ("Symbol,Value\nKO,6000\nBRK.B,much", "row 3, Value: 'much' is not a number"),
        ("Symbol,Value\nKO,6,000\nBRK.B,3,000", "row 2 has more cells than the header"),
        ("Symbol,Shares\nSAP,10", "SAP has shares and no price"),
        ("Symbol,a,b\nKO,6000,20", "not clear which column"),
        ("Symbol,Value\n", "there are no positions"),
    ],
)
def test_a_bad_file_is_explained(read, content, message):
    with pytest.raises(ValueError, match=rf"book\.csv: .*{message}"):
        read(content)


def test_dated_positions_in_any_order_keep_their_dates_and_assets(tmp_path):
    rng = np.random.default_rng(0)
    dates = pd.bdate_range("2024-01-02", periods=5, name="date")
    held = pd.DataFrame(
        1000.0 * rng.integers(1, 99, (5, 4)), dates, pd.Index(["XOM", "KO", "PG", "AAPL"], name="asset")
    )
    held.iloc[[0, 3], [0, 2]] = 0.0
    rows = held.stack().rename("market value").sample(frac=1, random_state=0)
    rows[rows != 0].to_csv(tmp_path / "book.csv")
    assert (tv.read_positions(tmp_path / "book.csv").loc[dates, held.columns].to_numpy() == held.to_numpy()).all()


@pytest.mark.parametrize("part", ["sheet1", "workbook.xml", "styles"])
def test_a_workbook_with_a_part_cut_short_is_refused(part, tmp_path):
    pd.DataFrame({"Symbol": list(BOOK), "Value": BOOK.values()}).to_excel(tmp_path / "whole.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "whole.xlsx") as whole, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as damaged:
        for name in whole.namelist():
            damaged.writestr(name, whole.read(name)[: -60 if part in name else None])
    with pytest.raises(ValueError, match=r"not a readable \.xlsx workbook"):
        tv.read_positions(tmp_path / "book.xlsx")
