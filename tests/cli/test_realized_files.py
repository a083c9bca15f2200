"""Realized measures in other units or among others, and a quote as a regressor."""

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.cli.test_extras import run
from tests.reading.test_vendors import quote
from tests.support import TYPICAL, close

pytestmark = pytest.mark.filterwarnings("default::torchvol.errors.DataWarning", "ignore::torchvol.EstimationWarning")


@pytest.fixture(scope="module")
def data():
    model, true = tv.RealizedGARCH(), TYPICAL["realized-garch"]
    table = {what: model.simulate(true, 400, seed=0, what=what)[0] for what in ("returns", "realized")}
    return pd.DataFrame(table).set_axis(pd.bdate_range("2020-01-01", periods=400, name="date"))


@pytest.fixture
def fit(data, tmp_path, capsys):
    def fit(table, *flags):
        """What was said, and whether the fit is that to the true realized variances."""
        data["returns"].to_csv(tmp_path / "returns.csv")
        table.to_csv(tmp_path / "measures.csv")
        given = [tmp_path / "returns.csv", "--input", "returns", "--realized", tmp_path / "measures.csv", *flags]
        if run("fit", *given, "-m", "har:lags=1/2", "--horizon", 1):
            return capsys.readouterr().err, False
        wanted = tv.HAR((1, 2)).fit(data["returns"], realized=data["realized"]).forecast()["variance"].iloc[0]
        printed = capsys.readouterr()
        return printed.err, np.isclose(float(printed.out.split()[-1]), wanted, 2e-3)

    return fit


@pytest.mark.parametrize(
    ("heading", "convert", "units", "is_converted"),
    [
        ("rv5", lambda x: x / 1e4, "decimal-variance", True),
        ("Volatility", lambda x: np.sqrt(252 * x) / 100, "decimal-annual-volatility", True),
        ("RV", lambda x: np.sqrt(252 * x), "annual-volatility", False),
        ("RV", lambda x: 252 * x, "annual-variance", False),
    ],
)
def test_other_units_are_converted_or_refused_with_their_flag(fit, data, heading, convert, units, is_converted):
    table = convert(data["realized"]).to_frame(heading)
    said, is_right = fit(table)
    assert is_right == is_converted
    assert "--realized-units" + ("" if is_converted else f" {units}") in said
    said, is_right = fit(table, "--realized-units", units)
    assert is_right
    assert "warning" not in said


def test_one_of_several_measures_is_chosen_by_name_in_a_wide_or_a_long_file(fit, data):
    wide = pd.DataFrame({"BPV": 0.9 * data["realized"], "RV": data["realized"]})
    long = wide.rename_axis(columns="Type").stack().rename("value").reset_index("Type").assign(PN=10001)
    for table in (wide, long):
        assert "BPV and RV" in (said := fit(table)[0]) or "BPV, RV" in said
        assert fit(table, "--realized-column", "RV")[1]


def test_of_a_quote_only_the_close_is_a_regressor(tmp_path, capsys):
    quote(1)["Close"].rename("stock").to_csv(tmp_path / "stock.csv")
    quote(2).to_csv(tmp_path / "index.csv")
    assert (
        run("fit", tmp_path / "stock.csv", "-m", "constant", "--x", tmp_path / "index.csv", "--out", tmp_path / "o")
        == 0
    )
    assert "only its Close" in capsys.readouterr().err
    slope = np.polyfit(quote(2)["Close"].iloc[1:-1], tv.log_returns(quote(1)["Close"]).iloc[1:], 1)[0]
    close(tv.load(tmp_path / "o").params["Close"], slope, 1e-4)
