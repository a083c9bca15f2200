"""Each rule of docs/risk.md for holdings that can't be modelled, on either side of its limit."""

import re

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import close
from torchvol.money.book import Book

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
DAYS = 400
MODEL = tv.CCC(tv.Constant(mean="zero"))


def swings(size, count=DAYS):
    """Percent returns of one size, whose signs no other series shares."""
    return size * np.random.default_rng(round(100 * size)).choice([-1.0, 1.0], count)


def prices_of(**returns):
    """Each series ends on the last day. A NaN among its returns is a day without a price."""
    columns = {}
    for name, moves in returns.items():
        path = 37.5 * np.exp(np.nancumsum([0, *moves]) / 100)
        path[1:][np.isnan(moves)] = np.nan
        columns[name] = pd.Series(path, range(DAYS - len(moves), DAYS + 1))
    return pd.DataFrame(columns).sort_index()


def risk_of(prices, book, **options):
    return tv.risk(prices, book, **{"model": MODEL, "horizons": [1], "levels": [0.01], "paths": 800} | options)


def note_on(returns, others=(1.0,), **options):
    """The note on a holding with these returns, beside sound holdings whose moves have the other sizes."""
    prices = prices_of(it=np.array(returns), **{f"other {size}": swings(size) for size in others})
    notes = risk_of(prices, dict.fromkeys(prices, 1e5), **options).notes
    return " ".join(notes.loc[notes["asset"] == "it", "note"])


def with_zeros(every, last):
    """So many of the last rows hold the zeros, never two in a row."""
    returns = swings(2.0)
    returns[DAYS - last + np.linspace(0, last - 2, every).round().astype(int)] = 0
    return returns


@pytest.mark.parametrize(
    ("trouble", "inside", "outside"),
    [
        ("New", swings(2.0, 99), swings(2.0, 100)),
        ("Gone", [*swings(2.0, 300), *[np.nan] * 11], [*swings(2.0, 300), *[np.nan] * 10]),
        ("Stale", [*swings(2.0, 300), *[0] * 5], [*swings(2.0, 300), *[0] * 4]),
        ("Thinly", with_zeros(84, 250), with_zeros(83, 250)),
        ("Thinly", with_zeros(10, 20), with_zeros(9, 20)),
    ],
)
def test_a_holding_gets_a_stand_in_just_beyond_each_limit(trouble, inside, outside):
    assert re.match(f"{trouble}.*stand-in", note_on(inside))
    assert "stand-in" not in note_on(outside)


def test_zeros_of_over_a_year_ago_do_not_count():
    assert not note_on([*with_zeros(100, 250)[-250:], *swings(2.0, 150)])


def test_a_pooled_model_takes_a_holding_with_twenty_returns():
    pooled = {"model": tv.CCC(tv.Pooled(tv.Constant(mean="zero")))}
    assert "stand-in" in note_on(swings(2.0, 19), **pooled)
    assert "pool's dynamics" in note_on(swings(2.0, 20), **pooled)


HALT = [0] * 5
PEERS = (1.0, 2.0, 3.0, 4.0, 5.0, 6.0)


@pytest.mark.parametrize(
    ("returns", "others", "volatility"),
    [
        # The last month's moves, or the last year's, whichever are wilder.
        ([*swings(1.0, 300), *swings(9.0, 10), *swings(3.0, 10), *HALT], (1.0,), np.sqrt((81 + 9) / 2)),
        ([*swings(20.0, 100), *swings(9.0, 125), *swings(1.0, 125), *HALT], (1.0,), np.sqrt((81 + 1) / 2)),
        # With under 100 moves, the 90th percentile of the others.
        ([*swings(0.5, 99), *HALT], PEERS, 5.5),
        ([*swings(0.5, 100), *HALT], PEERS, 0.5),
        ([*swings(7.0, 99), *HALT], PEERS, 7.0),
        # With under 20, 3% a day.
        (swings(0.5, 19), (1.0,), 3.0),
        (swings(0.5, 20), (1.0,), 1.0),
    ],
)
def test_a_stand_ins_volatility(returns, others, volatility):
    assert f"moves {volatility:.1f}% a day" in note_on(returns, others)


@pytest.mark.parametrize(("idle", "days"), [(5, 6), (20, 21), (60, 21)])
@pytest.mark.parametrize("how", [0, np.nan])
def test_the_next_move_catches_up_with_the_idle_days(idle, days, how):
    assert f"that of {days} days" in note_on([*swings(2.0, 300), *[how] * idle])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_stand_in_has_t_shocks_and_loses_when_the_book_does(sign):
    """Against plain simulation of the rule, for a long and for a short holding."""
    prices = prices_of(sound=swings(1.0), halted=np.array([*swings(0.5, 300), *HALT]))
    found = risk_of(prices, {"sound": 1e6, "halted": sign * 1e6}, levels=[0.001, 0.3], paths=400_000).table
    generator = np.random.default_rng(0)
    common, own = generator.normal(size=4_000_000), generator.standard_t(4, 4_000_000) / np.sqrt(2)
    shock = 0.7 * common + np.sqrt(1 - 0.7**2) * own
    gains = 1e6 * (np.expm1(common / 100) + sign * np.expm1(sign * 0.5 * np.sqrt(6) * shock / 100))
    close(found["var"], np.quantile(gains, [0.001, 0.3]), 0.015)


def test_a_book_of_stand_ins_alone_has_t_shocks_too():
    prices = prices_of(halted=np.array([*swings(0.5, 300), *HALT]))
    found = risk_of(prices, {"halted": 1e6}, levels=[0.001, 0.3], paths=400_000).table
    common, own = np.random.default_rng(0).standard_t(4, (2, 4_000_000)) / np.sqrt(2)
    shock = 0.7 * common + np.sqrt(1 - 0.7**2) * own
    close(found["var"], np.quantile(1e6 * np.expm1(0.5 * np.sqrt(6) * shock / 100), [0.001, 0.3]), 0.02)


@pytest.mark.parametrize(
    ("name", "price", "is_cash"),
    [("EUR", 37.5, True), ("My cash", 37.5, True), *(("FUND", price, price != 50) for price in (1, 10, 50, 100))],
)
def test_cash_never_moves_and_is_named_or_priced_like_cash(name, price, is_cash):
    prices = prices_of(sound=swings(1.0), **{name: swings(2.0)})
    book = {"sound": 1e5, name: 1e5}
    assert risk_of(prices, book).notes.empty
    assert ("Cash" in risk_of(prices.assign(**{name: float(price)}), book).notes["note"].item()) == is_cash


def test_a_new_holding_priced_like_cash_is_not_yet_cash():
    prices = prices_of(sound=swings(1.0))
    prices["IPO"] = pd.Series(10.0, prices.index[-50:])
    assert risk_of(prices, {"sound": 1e5, "IPO": 1e5}).notes["note"].item().startswith("New")


@pytest.mark.parametrize(("volatility", "growth"), [(2.0, [2, 4, 5]), (20.0, np.exp(6 * 0.2 * np.sqrt([1, 2, 3])))])
def test_a_price_at_most_doubles_in_a_day_and_rises_fivefold_unless_it_is_that_wild(volatility, growth):
    book = Book(np.array([-1.0]), swings(volatility)[:, None], np.array([False]), lambda _: None, is_pooled=False)
    close(book._gains(np.array([0]), np.full((3, 1, 1), 1000.0)).ravel(), 1 - np.array(growth))
