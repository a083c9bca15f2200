"""Forms that were once misread or refused, each written afresh from a seeded quote."""

import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torchvol as tv
from tests.support import close
from torchvol.reading import containers, limits

DAYS = pd.bdate_range("2021-05-03", periods=30, name="date")
MONTHS = pd.date_range("1950-01-01", periods=30, freq="MS")


def quote(seed=0, level=50.0):
    generator = np.random.default_rng(seed)
    closes = level * np.exp(0.015 * generator.standard_normal(31).cumsum())
    opens = closes[:-1] * (1 + 0.002 * generator.standard_normal(30))
    highs = np.maximum(opens, closes[1:]) * (1 + 0.01 * generator.random(30))
    lows = np.minimum(opens, closes[1:]) * (1 - 0.01 * generator.random(30))
    return pd.DataFrame({"Open": opens, "High": highs, "Low": lows, "Close": closes[1:]}, DAYS).round(2)


@pytest.fixture
def read(tmp_path):
    def read(kind, *contents, **options):
        for number, content in enumerate(contents):
            (tmp_path / f"file{number}.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tv.read([tmp_path / f"file{number}.csv" for number in range(len(contents))], kind, **options)

    return read


def assert_is(found, wanted, index=DAYS):
    close(found, np.reshape(np.asarray(wanted), (len(index), -1)))
    assert list(found.index) == list(index)


def test_only_an_unread_column_shows_that_points_mark_thousands(read):
    prices = quote(level=120_000)["Close"].round()
    rows = [f'{day:%Y-%m-%d},"{price:,.0f}"'.replace(",", ".").replace('."', ',"') for day, price in prices.items()]
    assert_is(read("prices", "\n".join(["Date,Close,Change", *(f'{row},"0,45%"' for row in rows)])), prices)


@pytest.mark.parametrize(("heading", "form"), [("X1", "%Y%m"), ("V1", "%Y%m"), ("Date", "%Y.%m")])
def test_months_as_numbers(read, heading, form):
    table = quote().set_axis(pd.Index(MONTHS.strftime(form).astype(float), name=heading))
    assert_is(read(None, table.to_csv().replace(".0,", ",")), table, MONTHS)


def test_a_date_in_a_column_for_each_part(read):
    parts = {"Jahr": DAYS.year, "Monat": DAYS.month, "Tag": DAYS.day}
    assert_is(read("prices", quote().assign(**parts).to_csv(index=False)), quote()["Close"])
    assert_is(read("prices", quote().assign(**parts).astype(float).to_csv(index=False)), quote()["Close"])
    by_month = pd.DataFrame({"Year": MONTHS.year, "Month": MONTHS.month, "rate": np.arange(30.0)})
    assert_is(read("rates", by_month.to_csv(index=False)), by_month["rate"], MONTHS)


def test_days_stamped_at_their_end_meet_other_files_and_a_code_for_a_name_names_nothing(read):
    stamps = pd.Index(DAYS.strftime("%Y-%m-%dT23:59:59.999Z"), name="timestamp")
    coins = [quote(seed).assign(name=2781).set_axis(stamps).to_csv() for seed in (0, 1)]
    found = read("prices", *coins, quote(2).to_csv())
    assert_is(found, np.column_stack([quote(seed)["Close"] for seed in range(3)]))
    assert list(found) == ["file0", "file1", "file2"]


def test_a_price_beside_a_market_size_and_a_volume_from_zero(read):
    table = pd.DataFrame({"price": quote()["Close"], "market_cap": 1e6 * quote()["Close"], "total_volume": 0.0})
    assert_is(read("prices", table.to_csv()), table["price"])


def test_a_long_table_whose_names_are_numbers_and_whose_headings_are_unknown(read):
    long = pd.concat({600_017 + seed: quote(seed) for seed in range(3)}, names=["Papier"]).set_axis(
        list("abcd"), axis=1
    )
    found = read("prices", long.to_csv())
    assert_is(found, np.column_stack([quote(seed)["Close"] for seed in range(3)]))
    assert list(found) == ["600017", "600018", "600019"]
    assert list(read("prices", long.droplevel(1).rename_axis("id").to_csv())) == list(found)


def test_a_row_of_codes_under_the_header_is_left_out_but_a_row_of_values_is_refused(read):
    header, *rows = quote().to_csv().splitlines()
    with pytest.warns(tv.DataWarning, match="row of codes"):
        assert_is(read(None, "\n".join([header, "Transform:,5,5,2,1", *rows])), quote())
    with pytest.raises(ValueError, match="'Start' is not a date"):
        read(None, "\n".join([header, "Start,50.1,51.2,49.9,50.3", *rows]))


def test_a_quote_of_zeros_is_a_halt_but_a_lone_zero_is_refused(read):
    halted = quote()
    halted.iloc[7] = 0.0
    with pytest.warns(tv.DataWarning, match="no trading"):
        assert_is(read("prices", halted.to_csv()), quote()["Close"].mask(DAYS[7] == DAYS))
    with pytest.raises(ValueError, match="positive"):
        read("prices", quote().assign(Close=halted["Close"]).to_csv())


def test_a_sheet_of_contents_is_passed_over(read):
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
    assert_is(read("prices", saved.getvalue()), quote()["Close"])


def test_the_numbers_show_a_close_whose_heading_is_unknown(read):
    assert_is(read("prices", quote().rename(columns={"Close": "Final Print"}).to_csv()), quote()["Close"])


def test_row_names_that_are_no_dates(read):
    with pytest.warns(tv.DataWarning, match="keep the file's order"):
        found = read("returns", quote().set_axis([f"1-{row}" for row in range(1, 31)]).to_csv())
    assert_is(found, quote(), range(30))


def test_a_large_packed_file_is_measured_before_it_is_kept(read, monkeypatch):
    monkeypatch.setattr(containers, "_BLOCK", 100)
    monkeypatch.setattr(containers, "_BLOCKS_UNMEASURED", 2)
    packed = gzip.compress(quote().to_csv().encode())
    assert_is(read(None, packed), quote())
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacked are more than the limit of 1,000"):
        read(None, packed)
