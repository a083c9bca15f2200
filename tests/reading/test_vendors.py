"""The forms in which this field's data come, written afresh and read back."""

import bz2
import gzip
import io
import itertools
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import torchvol as tv
from tests.support import close
from torchvol.reading import containers, limits

pytestmark = pytest.mark.filterwarnings(
    "ignore:the dates were read as Unix", "ignore::pandas.errors.PossiblePrecisionLoss"
)


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tv.read(tmp_path / name, *arguments, **options)

    return read


def assert_is(found, expected):
    assert list(found.index) == list(expected.index)
    close(found, expected, 1e-12)


def bars(rng, index, continuous=True):
    """A quote. Each bar opens near the last close, or else near its own."""
    closes = rng.uniform(5, 900) * np.exp(rng.normal(0, 0.02, len(index) + 1).cumsum())
    ends = np.stack(
        [(closes[:-1] if continuous else closes[1:]) * np.exp(rng.normal(0, 0.003, len(index))), closes[1:]]
    )
    reach = np.exp(rng.uniform(0.001, 0.01, (2, len(index))))
    quote = {"o": ends[0], "h": ends.max(0) * reach[0], "l": ends.min(0) / reach[1], "c": ends[1]}
    return pd.DataFrame(quote, index).round(4).assign(v=rng.integers(100, 10**7, len(index)))


DAYS = pd.bdate_range("2019-03-11", periods=30)
WIDE = pd.DataFrame({"AAA": np.arange(30) / 4 + 10, "BBB": 90 - np.arange(30) / 2}, DAYS.rename("date"))


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def written(method, frame, **options):
    getattr(frame, method)(file := io.BytesIO(), **options)
    return file.getvalue()


def as_xls(frame, percent=False):
    page = (book := xlwt.Workbook()).add_sheet("data")
    for row, cells in enumerate([list(frame), *frame.astype(object).to_numpy()]):
        for column, cell in enumerate(cells):
            style = "YYYY-MM-DD" if isinstance(cell, pd.Timestamp) else "0.0%" if percent else "General"
            page.write(row, column, cell, xlwt.easyxf(num_format_str=style))
    book.save(file := io.BytesIO())
    return file.getvalue()


PACKINGS = [
    bytes,
    gzip.compress,
    bz2.compress,
    lzma.compress,
    lambda raw: zipped({"inner/t.csv": raw, "__MACOSX/._t.csv": b"\0"}),
]
FORMATS = {
    "csv": lambda frame: frame.to_csv(index=False).encode(),
    "german csv": lambda frame: frame.to_csv(index=False, sep=";", decimal=",").encode("utf-16"),
    "xlsx": lambda frame: written("to_excel", frame, index=False),
    "xls": as_xls,
    "parquet": lambda frame: written("to_parquet", frame),
    "feather": lambda frame: written("to_feather", frame),
    "stata": lambda frame: written("to_stata", frame, write_index=False),
    "new stata": lambda frame: written("to_stata", frame, write_index=False, version=118),
    "json": lambda frame: frame.to_json(orient="records", date_format="iso").encode(),
    "json in utf-16": lambda frame: frame.to_json(orient="records", date_format="iso").encode("utf-16"),
    "json lines": lambda frame: frame.to_json(orient="records", lines=True, date_format="iso").encode(),
    "json under a key": lambda frame: (
        f'{{"status": "ok", "rows": {frame.to_json(orient="records", date_format="iso")}}}'.encode()
    ),
}
TIMES = {
    "iso": lambda t: {"date": t.strftime("%Y-%m-%d %H:%M:%S")},
    "compact": lambda t: {"stamp": t.strftime("%Y%m%d %H%M%S")},
    "dotted and clock": lambda t: {"date": t.strftime("%Y.%m.%d"), "time": t.strftime("%H:%M")},
    "hhmmss": lambda t: {"date": t.strftime("%Y%m%d"), "time": t.strftime("%H%M%S")},
    "hhmmss as numbers": lambda t: {"date": t.strftime("%Y%m%d").astype(int), "time": t.strftime("%H%M%S").astype(int)},
    **{unit: lambda t, unit=unit: {"open_time": t.as_unit(unit).asi8} for unit in ("s", "ms", "us", "ns")},
    "spelt twice": lambda t: {"date": t.strftime("%Y-%m-%d %H:%M"), "period": t.strftime("%d %b %Y %H:%M")},
}


@pytest.mark.parametrize("form", FORMATS)
def test_each_format_and_packing(form, read):
    for pack in PACKINGS:
        found = read(pack(FORMATS[form](WIDE.reset_index())), "prices")
        assert list(found) == ["AAA", "BBB"]
        assert_is(found, WIDE)


@pytest.mark.parametrize("seed", range(120))
def test_a_quote_in_a_random_mix_of_forms_gives_its_close(seed, read):
    rng = np.random.default_rng(seed)

    def any_of(choices):
        return list(choices)[rng.integers(len(choices))]

    index = pd.date_range("2022-05-13 06:00", periods=rng.integers(30, 90), freq=any_of(["h", "15min"]))
    is_usual, times, form = rng.random() < 0.5, any_of(TIMES), any_of(FORMATS)
    quote = bars(rng, index, continuous=not is_usual or rng.random() < 0.5)
    fields = list(quote) if is_usual else rng.permutation(list(quote))
    table = pd.DataFrame(TIMES[times](index) | {f"fld_{n}": quote[name].to_numpy() for n, name in enumerate(fields)})
    if times in ("ms", "us") and rng.random() < 0.5:
        table["close_time"] = table["open_time"] + 899_000
    table = table.iloc[:: any_of([1, -1])].reset_index(drop=True)
    raw = FORMATS[form](table)
    if form == "csv" and times != "hhmmss as numbers" and rng.random() < 0.7:
        raw = raw.split(b"\n", 1)[1]
    found = read(any_of(PACKINGS)(raw), "prices")
    assert (abs(found.index - index) < pd.Timedelta("1ms")).all()
    close(found, quote[["c"]], 1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_stocks_and_rates_that_are_merely_ordered_are_no_quote(seed, read):
    rng = np.random.default_rng(seed)
    rows, count = rng.integers(5, 200), rng.integers(3, 9)
    stocks = rng.uniform(20, 60, count) * np.exp(rng.normal(0, 0.02, (rows, count)).cumsum(0))
    rates = (
        4 + rng.normal(0, 0.1, (rows, 1)).cumsum(0).clip(-3) + np.arange(count) / 8 + rng.normal(0, 0.02, (rows, count))
    )
    for kind, values in (("prices", stocks), ("rates", rates)):
        table = pd.DataFrame(values, pd.bdate_range("2020-01-13", periods=rows)).add_prefix("s")
        assert read(table.to_csv(), kind).shape == table.shape


def test_real_yields_read_as_rates_are_no_quote(read):
    whole = tv.datasets.load("yields").set_axis(list("abcdefghij"), axis=1)
    for first, rows, count in itertools.product(range(0, 400, 65), (40, 130), (3, 4, 10)):
        assert read(whole.iloc[first : first + rows, :count].to_csv(), "rates").shape == (rows, count)


def test_an_unclear_quote_is_refused_and_a_position_settles_it(read):
    quote = bars(np.random.default_rng(0), DAYS, continuous=False)
    adjusted = quote.assign(v=(0.8 * quote["c"]).round(4))
    for table, at in (
        (quote[["c", "o", "h", "l"]], 0),
        (adjusted, 4),
        (bars(np.random.default_rng(0), DAYS)[["h", "l", "c"]], 2),
    ):
        with pytest.raises(ValueError, match=r"unclear.*`column`"):
            read(table.to_csv(header=False), "prices")
        for position in (at, str(at)):
            assert_is(read(table.to_csv(header=False), "prices", column=position), table.iloc[:, [at]])
    assert list(read(WIDE.to_csv(), column=1)) == ["BBB"]


def test_quotes_in_an_unknown_language_take_their_files_names(tmp_path):
    quotes = {name: bars(np.random.default_rng(len(name)), DAYS) for name in ("ab", "xyz")}
    files = {
        f"{name}.csv": q.set_axis(["Avaus", "Ylin", "Alin", "Päätös", "Vaihto"], axis=1).to_csv().encode()
        for name, q in quotes.items()
    }
    (tmp_path / "all.zip").write_bytes(zipped(files))
    (tmp_path / "folder").mkdir()
    for name, raw in files.items():
        (tmp_path / "folder" / f"{name}.gz").write_bytes(gzip.compress(raw))
    for source in ("all.zip", "folder"):
        found = tv.read(tmp_path / source, "prices")
        assert list(found) == ["ab", "xyz"]
        assert_is(found, pd.concat([quote["c"] for quote in quotes.values()], axis=1))


LIBRARY = """This file was made from a toy database, for a test.
Missing data are marked -99.99 or -999.

  Value Weighted -- Monthly
,Mom
199011,   1.50
199012, -99.99
199101,  -0.25

  Equal Weighted -- Monthly
,Mom
199011,   2.50
199012,   3.00
199101,-999

 Annual
,Mom
  1990,   7.00
  1991,   8.00

Copyright nobody
"""


def test_stacked_tables(read):
    months = pd.date_range("1990-11-01", periods=3, freq="MS")
    with pytest.warns(tv.DataWarning) as caught:
        first = read(LIBRARY, "returns")
    assert [
        part in str(w.message)
        for w, part in zip(caught, ("2 (Equal Weighted -- Monthly), 3 (Annual)", "-99.99"), strict=True)
    ] == [True] * 2
    assert list(first) == ["Mom"]
    assert_is(first, pd.DataFrame([1.5, np.nan, -0.25], months))
    for table in (2, "2", "equal weighted"):
        with pytest.warns(tv.DataWarning, match="-999 was read as a code"):
            assert_is(read(LIBRARY, "returns", table=table), pd.DataFrame([2.5, 3, np.nan], months))
    assert read(LIBRARY, table="annual")["Mom"].to_dict() == {1990: 7, 1991: 8}
    with pytest.raises(ValueError, match="no table 4"):
        read(LIBRARY, table=4)


@pytest.mark.filterwarnings("error")
def test_pages_of_one_table_are_not_taken_for_several(read):
    assert_is(read(f"{WIDE[:10].to_csv()}\nPage 2\n{WIDE[10:].to_csv()}"), WIDE)
    with pytest.raises(ValueError, match="'soon' is not a date"):
        read(f"{WIDE[:10].to_csv()}\nsoon,1,2\n{WIDE[10:].to_csv(header=False)}")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("gbk", ["贵州酒业", "东方银行"]), ("cp949", ["한빛전자", "대한제약"]), ("big5", ["台灣電子", "中華銀行"]), ("cp932", ["東京電機", "さくら銀行"]), ("euc_jp", ["東京電機", "さくら銀行"]), ("cp1251", ["Газнефть", "Севербанк"]), ("cp1252", ["Crème", "Bâloise Rück"]), ("cp1250", ["Spółka Miedź", "Wartość"])],
)  # fmt: skip
def test_legacy_encodings(encoding, names, read):
    with pytest.warns(tv.DataWarning, match="`encoding`"):
        assert list(read(WIDE.set_axis(names, axis=1).to_csv().encode(encoding))) == names


CRSP = """PERMNO,date,NAMEENDT,SHRCD,TICKER,DCLRDT,PRC,VOL,RET,SHROUT
10,20200102,,11,AA,,10.5,oops,C,500
10,20200103,20200310,11,AA,20191201,-10.75,7,0.02,500
10,20200106,,11,AA,,0,7,-99.0,500
22,20200102,,10,BB,,40,7,-0.01,900
22,20200103,,10,BB,,41,7,B,900
22,20200106,,10,BB,,42,7,0.03,900
"""


@pytest.mark.filterwarnings("ignore:.*code for missing")
def test_a_crsp_export(read):
    close(read(CRSP, "prices")[["10", "22"]], [[10.5, 40], [10.75, 41], [np.nan, 42]])
    close(read(CRSP, "returns")[["10", "22"]], [[np.nan, -0.01], [0.02, np.nan], [np.nan, 0.03]])
    as_floats = pd.read_csv(io.StringIO(CRSP), dtype={"date": float}).to_csv(index=False)
    assert_is(read(as_floats, "prices"), read(CRSP, "prices"))
    one_stock = "\n".join(CRSP.splitlines()[:4])
    close(read(one_stock, "prices"), [[10.5], [10.75], [np.nan]])
    with pytest.raises(ValueError, match="row 2, column 'VOL': 'oops'"):
        read(CRSP, column="VOL")


def test_the_federal_reserves_files(read):
    h15 = '"Unit:","Percent","Percent","Percent","Percent"\n"Time Period","RIFSPFF_N.B","RIFLGFCM06_N.B","RIFLGFCY05_N.B","RIFLGFCY05_XII_N.B"\n2020-01-02,9,1.5,2,0.1\n2020-01-03,9,ND,2.1,0.1\n'
    assert read(h15, "yields").iloc[0].to_dict() == {0.5: 1.5, 5: 2}
    zeros = "A note\n\nDate,BETA0,SVEN1F01,SVENPY01,SVENY01,SVENY10,TAU2\n2020-01-02,3,9,9,1.25,2.5,-999.99\n"
    assert read(zeros, "yields").iloc[0].to_dict() == {1: 1.25, 10: 2.5}


@pytest.mark.parametrize(
    "header",
    ["AAA,,,BBB,\nDate,PX_LAST,,Date,PX_LAST\n", "AAA,,,BBB,\n", "A report\nAAA,,,BBB,\nDate,PX_LAST,,Date,PX_LAST\n-,USD,,-,USD\n", "Date,AAA,,Date,BBB\n", ",AAA,,,BBB\nDates,PX_LAST,,Dates,PX_LAST\n"],
)  # fmt: skip
def test_pairs_of_dates_and_prices(header, read):
    short, gappy = WIDE["AAA"][:20], WIDE["BBB"].drop(DAYS[3:6])
    cells = [[f"{day:%m/%d/%Y},{price}" for day, price in series.items()] + [","] * 7 for series in (short, gappy)]
    found = read(header + "".join(f"{one},,{other}\n" for one, other in zip(*cells, strict=False)), "prices")
    assert list(found) == ["AAA", "BBB"]
    assert_is(found, pd.concat([short, gappy], axis=1, sort=True))


def test_a_bloomberg_sheet_of_one_security(read):
    above = "Security,AAA US Equity\nStart Date,2019-03-11\nEnd Date,2019-04-19\n\n"
    assert_is(read(above + WIDE.set_axis(["PX_LAST", "PX_VOLUME"], axis=1)[::-1].to_csv(), "prices"), WIDE[["AAA"]])


def test_a_percent_cell_of_an_xls_reads_as_it_shows(read):
    assert_is(read(as_xls((WIDE / 100).reset_index(), percent=True)), WIDE)


def test_joined_and_unpacked_sizes_are_refused_first(read, tmp_path, monkeypatch):
    (tmp_path / "many").mkdir()
    for number in range(9):
        WIDE["AAA"].rename("close").shift(30 * number, "B").to_csv(tmp_path / "many" / f"{number}.csv")
    monkeypatch.setattr(limits, "MOST_CELLS", 400)
    with pytest.raises(ValueError, match="480 cells in the first 4 files"):
        tv.read(tmp_path / "many")
    monkeypatch.setattr(limits, "MOST_BYTES", 5000)
    for pack in PACKINGS[1:]:
        with pytest.raises(ValueError, match="bytes when unpacked"):
            read(pack(b"0\n" * 10_000))


@pytest.mark.parametrize("form", ["xlsx", "xls", "parquet", "feather", "stata", "new stata", "json"])
def test_a_file_cut_short_is_refused_by_name(form, read):
    raw = FORMATS[form](WIDE.reset_index())
    for damaged in (raw[: len(raw) // 3], gzip.compress(raw)[:60]):
        with pytest.raises(ValueError, match=r"data\.csv"):
            read(damaged)


DAYS_OF_A_QUOTE = pd.bdate_range("2021-05-03", periods=30, name="date")
MONTHS = pd.date_range("1950-01-01", periods=30, freq="MS")


def quote(seed=0, level=50.0):
    generator = np.random.default_rng(seed)
    closes = level * np.exp(0.015 * generator.standard_normal(31).cumsum())
    opens = closes[:-1] * (1 + 0.002 * generator.standard_normal(30))
    highs = np.maximum(opens, closes[1:]) * (1 + 0.01 * generator.random(30))
    lows = np.minimum(opens, closes[1:]) * (1 - 0.01 * generator.random(30))
    return pd.DataFrame({"Open": opens, "High": highs, "Low": lows, "Close": closes[1:]}, DAYS_OF_A_QUOTE).round(2)


@pytest.fixture
def read_files(tmp_path):
    def read_files(kind, *contents, **options):
        for number, content in enumerate(contents):
            (tmp_path / f"file{number}.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tv.read([tmp_path / f"file{number}.csv" for number in range(len(contents))], kind, **options)

    return read_files


def assert_has(found, wanted, index=DAYS_OF_A_QUOTE):
    close(found, np.reshape(np.asarray(wanted), (len(index), -1)))
    assert list(found.index) == list(index)


def test_only_an_unread_column_shows_that_points_mark_thousands(read_files):
    prices = quote(level=120_000)["Close"].round()
    rows = [f'{day:%Y-%m-%d},"{price:,.0f}"'.replace(",", ".").replace('."', ',"') for day, price in prices.items()]
    assert_has(read_files("prices", "\n".join(["Date,Close,Change", *(f'{row},"0,45%"' for row in rows)])), prices)


@pytest.mark.parametrize(("heading", "form"), [("X1", "%Y%m"), ("V1", "%Y%m"), ("Date", "%Y.%m")])
def test_months_as_numbers(read_files, heading, form):
    table = quote().set_axis(pd.Index(MONTHS.strftime(form).astype(float), name=heading))
    assert_has(read_files(None, table.to_csv().replace(".0,", ",")), table, MONTHS)


def test_a_date_in_a_column_for_each_part(read_files):
    parts = {"Jahr": DAYS_OF_A_QUOTE.year, "Monat": DAYS_OF_A_QUOTE.month, "Tag": DAYS_OF_A_QUOTE.day}
    assert_has(read_files("prices", quote().assign(**parts).to_csv(index=False)), quote()["Close"])
    assert_has(read_files("prices", quote().assign(**parts).astype(float).to_csv(index=False)), quote()["Close"])
    by_month = pd.DataFrame({"Year": MONTHS.year, "Month": MONTHS.month, "rate": np.arange(30.0)})
    assert_has(read_files("rates", by_month.to_csv(index=False)), by_month["rate"], MONTHS)


def test_days_stamped_at_their_end_meet_other_files_and_a_code_for_a_name_names_nothing(read_files):
    stamps = pd.Index(DAYS_OF_A_QUOTE.strftime("%Y-%m-%dT23:59:59.999Z"), name="timestamp")
    coins = [quote(seed).assign(name=2781).set_axis(stamps).to_csv() for seed in (0, 1)]
    found = read_files("prices", *coins, quote(2).to_csv())
    assert_has(found, np.column_stack([quote(seed)["Close"] for seed in range(3)]))
    assert list(found) == ["file0", "file1", "file2"]


def test_a_price_beside_a_market_size_and_a_volume_from_zero(read_files):
    table = pd.DataFrame({"price": quote()["Close"], "market_cap": 1e6 * quote()["Close"], "total_volume": 0.0})
    assert_has(read_files("prices", table.to_csv()), table["price"])


def test_a_long_table_whose_names_are_numbers_and_whose_headings_are_unknown(read_files):
    long = pd.concat({600_017 + seed: quote(seed) for seed in range(3)}, names=["Papier"]).set_axis(
        list("abcd"), axis=1
    )
    found = read_files("prices", long.to_csv())
    assert_has(found, np.column_stack([quote(seed)["Close"] for seed in range(3)]))
    assert list(found) == ["600017", "600018", "600019"]
    assert list(read_files("prices", long.droplevel(1).rename_axis("id").to_csv())) == list(found)


def test_a_row_of_codes_under_the_header_is_left_out_but_a_row_of_values_is_refused(read_files):
    header, *rows = quote().to_csv().splitlines()
    with pytest.warns(tv.DataWarning, match="row of codes"):
        assert_has(read_files(None, "\n".join([header, "Transform:,5,5,2,1", *rows])), quote())
    with pytest.raises(ValueError, match="'Start' is not a date"):
        read_files(None, "\n".join([header, "Start,50.1,51.2,49.9,50.3", *rows]))


def test_a_quote_of_zeros_is_a_halt_but_a_lone_zero_is_refused(read_files):
    halted = quote()
    halted.iloc[7] = 0.0
    with pytest.warns(tv.DataWarning, match="no trading"):
        assert_has(read_files("prices", halted.to_csv()), quote()["Close"].mask(DAYS_OF_A_QUOTE[7] == DAYS_OF_A_QUOTE))
    with pytest.raises(ValueError, match="positive"):
        read_files("prices", quote().assign(Close=halted["Close"]).to_csv())


def test_a_sheet_of_contents_is_passed_over(read_files):
    book = openpyxl.Workbook()
    for cells in (
        ["Contents"],
        ["Sheet", "Series", "Frequency"],
        ["Data", 1, "Daily"],
        ["Out on", "4/7/2022", "or later"],
    ):
        book.active.append(cells)
    book.active.append(["Next release", "4/14/2022", "if all goes well"])
    sheet = book.create_sheet("Data")
    for cells in (["Date", "Spot"], *quote()["Close"].items()):
        sheet.append(cells)
    book.save(saved := io.BytesIO())
    assert_has(read_files("prices", saved.getvalue()), quote()["Close"])


def test_the_numbers_show_a_close_whose_heading_is_unknown(read_files):
    assert_has(read_files("prices", quote().rename(columns={"Close": "Final Print"}).to_csv()), quote()["Close"])


def test_row_names_that_are_no_dates(read_files):
    with pytest.warns(tv.DataWarning, match="keep the file's order"):
        found = read_files("returns", quote().set_axis([f"1-{row}" for row in range(1, 31)]).to_csv())
    assert_has(found, quote(), range(30))


def test_a_large_packed_file_is_measured_before_it_is_kept(read_files, monkeypatch):
    monkeypatch.setattr(containers, "_BLOCK", 100)
    monkeypatch.setattr(containers, "_BLOCKS_UNMEASURED", 2)
    packed = gzip.compress(quote().to_csv().encode())
    assert_has(read_files(None, packed), quote())
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacked are more than the limit of 1,000"):
        read_files(None, packed)
