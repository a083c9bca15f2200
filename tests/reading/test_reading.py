import csv
import io
import re

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import close, shared_path
from torchvol.reading import limits

CLEAN = pd.DataFrame(
    {"A": [1234.5, np.nan, 999.25], "B": [2.5, 2.75, 3.0]}, pd.to_datetime(["2019-04-26", "2019-05-07", "2019-05-13"])
)


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, written_as="utf-8", **options):
        (tmp_path / "data.csv").write_bytes(text.encode(written_as))
        return tv.read(tmp_path / "data.csv", *arguments, **options)

    return read


def assert_is(frame, expected=CLEAN):
    assert list(frame.index) == list(expected.index)
    assert list(frame.columns) == list(expected.columns)
    close(frame, expected, 0)


FORMS = {
    "newest first, repeated": "date,A,B\n2019-05-13,999.25,3\n2019-05-07,,2.75\n2019-04-26,1234.5,2.5\n2019-05-13,999.25,3\n",
    "titles and notes": "Prices\nDownloaded,2020-01-31\n\nDATE,A,B\n,USD,USD\n20190426,1234.5,2.5\n\n20190507,#N/A,2.75\n20190513,999.25,3\nSource: us\n",
    "german": "sep=;\nDatum;A;B;\n26.04.2019;1.234,5;2,5 %;\n07.05.2019;-;2,75 %;\n13.05.2019;999,25;3 %;\n",
    "american": 'Date,A,B\n"Apr 26, 2019","$1,234.50",2.5\n"May 07, 2019",null,2.75\n"May 13, 2019",$999.25,3\n',
    "eras": "基準日,A,B\nH31.4.26,1234.5,2.5\n令和元年5月7日,-,2.75\nR1.5.13,999.25,3\n",
    "zones": "date\tA\tB\n2019-04-26 00:00:00+09:00\t1234.5\t2.5\n2019-05-07T00:00:00-04:00\tNA\t2.75\n2019-05-13 00:00:00Z\t999.25\t3\n",
    "long": ",Ticker,Date,Close\n0,A,4/26/2019,1234.5\n1,A,5/13/2019,999.25\n2,B,4/26/2019,2.5\n3,B,5/7/2019,2.75\n4,B,5/13/2019,3\n",
    "two tickers": "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n2019-04-26,1234.5,2.5,1,1\n2019-05-07,,2.75,1,1\n2019-05-13,999.25,3,1,1\n",
    "merged header": ",A,,B,\nDate,Close,Adj Close,Close,Adj Close\n26-Apr-2019,1,1234.5,1,2.5\n7-May-2019,1,,1,2.75\n13-May-2019,1,999.25,1,3\n",
    "prefixed fields": "Index,A.Open,A.Close,B.Open,B.Close\n2019/4/26,1,1234.5,1,2.5\n2019/5/7,1,.,1,2.75\n2019/5/13,1,999.25,1,3\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_vendors_form_reads_as_the_clean_file(form, read):
    assert_is(read(FORMS[form], "prices"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp932", "euc_jp"])
def test_encodings(encoding, read):
    assert_is(
        read(FORMS["eras"].replace("A", "日経平均"), written_as=encoding), CLEAN.rename(columns={"A": "日経平均"})
    )


def test_a_guessed_code_page_is_announced(read):
    with pytest.warns(tv.DataWarning, match="`encoding`"):
        assert list(read("date,Société\n2020-01-02,1\n", written_as="cp1252")) == ["Société"]


def formatted(date, pattern):
    """Windows' strftime can't take a pattern with Japanese in it, so it gets one field at a time."""
    return re.sub("%.", lambda field: date.strftime(field[0]), pattern)


@pytest.mark.parametrize("seed", range(60))
def test_a_table_survives_a_random_dialect(seed, read):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        rng.normal(0, 10 ** rng.uniform(0, 5), (30, 3)).round(2),
        pd.bdate_range("1998-12-14", periods=30),
        ["x y", "Z", "ü"],
    )
    table = table.mask(rng.random(table.shape) < 0.1)
    point, group = [(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0"), (".", "'")][rng.integers(6)]
    date = rng.choice(
        [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%Y%m%d",
            "%b %d, %Y",
            "%d %B %Y",
            "%Y-%m-%dT00:00:00+01:00",
            "%Y年%m月%d日",
        ]
    )
    missing = rng.choice(["", "NA", "n/a", "null", ".", "-", "NaN", "#N/A"])
    rows = [
        [
            formatted(when, date),
            *(missing if np.isnan(x) else f"{x:,.2f}".translate({44: group, 46: point}) for x in row),
        ]
        for when, row in table.iterrows()
    ]
    text = io.StringIO()
    dialect = {
        "delimiter": rng.choice([",", ";", "\t"]),
        "lineterminator": rng.choice(["\n", "\r\n"]),
        "quoting": int(rng.integers(2)),
    }
    header = [rng.choice(["date", "DATE", "Datum", ""]), *table]
    above, below = [["A title, with a comma"], []][: rng.integers(3)], [[], ["Source: a vendor"]][: rng.integers(3)]
    csv.writer(text, **dialect).writerows([*above, header, *rows[:: rng.choice([1, -1])], *below])
    assert_is(read(text.getvalue(), written_as=rng.choice(["utf-8", "utf-8-sig", "utf-16"])), table)


def test_excel_parquet_and_folders(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["some text"]}).to_excel(book, sheet_name="Notes", index=False)
        CLEAN.to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    CLEAN.to_parquet(tmp_path / "wide.parquet")
    CLEAN.rename_axis(index="date", columns="ticker").stack().rename("value").reset_index().to_parquet(
        tmp_path / "long.parquet"
    )
    for folder in ("by ticker", "by year"):
        (tmp_path / folder).mkdir()
    for name in CLEAN:
        CLEAN[name].dropna().to_frame("Close").assign(Volume=7).to_csv(tmp_path / "by ticker" / f"{name}.csv")
    for number, part in enumerate((CLEAN[:2], CLEAN[1:])):
        part.to_csv(tmp_path / "by year" / f"{number}.csv")
    for name in ("book.xlsx", "wide.parquet", "long.parquet", "by ticker", "by year"):
        assert_is(tv.read(tmp_path / name, "prices"))


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        ("date,A\n01/02/2020,1\n01/03/2020,2\n", "row 2.*`dayfirst`", {"dayfirst": True}),
        ("date;A\n2020-01-02;1.234\n2020-01-03;1.250\n", "row 2, column 'A'.*`decimal`", {"decimal": "."}),
        ("date,Bid,Ask\n2020-01-02,1,2\n", "Bid, Ask is the price.*`column`", {"column": "bid"}),
        ("date,A,date,B\n2020-01-02,1,2020-01-03,2\n", "`date_column`", {"date_column": "date"}),
        ("date,A\n2020-01-02,1\n2020-01-03,oops\n", "row 3, column 'A': 'oops'", None),
        ("date,A\n2020-01-02,1\n2020-02-30,2\n", "row 3, column 'date': '2020-02-30'", None),
        ("date,A\nyesterday,1\n2020-01-03,2\n2020-01-04,2\n", "row 2.*'yesterday'", None),
        ("date,A\n2020-01-02,1\n,5\n2020-01-03,2\n", "row 3, column 'date'", None),
        ("date,A\n2020-01-02,1\n2020-01-03,1,5\n", "row 3 has 3 cells", None),
        ("date,A\n2020-01-02,1\n2020-01-02,2\n", "2020-01-02 appears more than once", None),
        ("date,A\n2020-01-02,inf\n2020-01-03,1\n", "infinite", None),
        ("date,A\n2020-01-02,-0.3\n", "Are these returns", None),
        ("", "empty", None),
    ],
)
def test_what_is_unclear_or_wrong_is_named(text, message, remedy, read):
    with pytest.raises(ValueError, match=message):
        read(text, "prices")
    if remedy:
        assert read(text, "prices", **remedy).notna().all(axis=None)


def test_tickers_that_sound_like_fields_and_files_without_dates(read):
    assert list(read("date,LOW,KO,OPEN,PG\n2020-01-02,1,2,3,4\n", "prices")) == ["LOW", "KO", "OPEN", "PG"]
    assert read("obs,r\n1,0.5\n2,-0.25\n")["r"].to_dict() == {1: 0.5, 2: -0.25}
    close(read("0.5\n\n-0.25\n").iloc[:, 0], [0.5, np.nan, -0.25])


def test_size_limits_refuse_early(read, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 20)
    with pytest.raises(ValueError, match="bytes are more than the limit"):
        read(FORMS["german"])


@pytest.mark.parametrize(
    ("name", "kind", "shape", "date", "value"),
    [
        ("bundesbank_BBEX3_USD_EUR", "prices", (8505, 1), "2022-04-13", 1.0826),
        ("fred_DTB3_old_format", "rates", (11455, 1), "1975-12-26", 5.17),
        ("investing_TOPIX", "prices", (550, 1), "2020-01-06", 1697.49),
        ("mof_jgbcm_shift_jis", "yields", (1807, 15), "2022-05-30", -0.095),
        ("stooq_dax_english", "prices", (5084, 1), "1959-09-29", 374.75),
        ("us_treasury_par_yield_2000", "yields", (251, 10), "2000-01-04", 5.43),
        ("yahoo_GDAXI", "prices", (2651, 1), "1998-02-24", 4604.549805),
        ("yfinance_SPY_3row_header", "prices", (2032, 1), "2025-01-29", 601.8099975585938),
    ],
)
@pytest.mark.filterwarnings("error")
def test_real_downloads(name, kind, shape, date, value):
    frame = tv.read(shared_path(f"downloads/{name}.csv"), kind)
    assert (frame.shape, frame.loc[date].iloc[0]) == (shape, value)
    assert frame.index.is_monotonic_increasing
