import pandas as pd
import pytest

import torchvol as tv
from torchvol.data.amounts import admit_positions, admit_weights
from torchvol.reading.request import Request
from torchvol.reading.weights import read_weights


@pytest.mark.parametrize(
    "content",
    [
        b"AAPL,0.25\n7203,-0.5\n",
        b"My book\n\nasset;portfolio\n AAPL ;0,25\n7203;-0,5\nTotal;-0,25\n",
        "ticker\tportfolio\r\nAAPL\t25%\r\n7203\t-50%\r\n".encode("utf-16"),
        b",,portfolio,\n,AAPL,0.25,\n,7203,-0.5,\n",
        b"asset,portfolio\n,-\nAAPL,0.25\n7203,-0.5\n",
        b"asset,portfolio\n,[%]\nAAPL,25\n7203,-50\n",
        b"asset,portfolio\n,bp\nAAPL,2500\n7203,-5000\n",
        b"portfolio,sector,ticker\n0.25,Tech,AAPL\n-0.5,Cars,7203\n",
    ],
)
def test_weights_are_read_as_people_write_them(content, tmp_path):
    (tmp_path / "w.csv").write_bytes(content)
    assert read_weights(tmp_path / "w.csv", ["AAPL", 7203], Request()).to_dict() == {
        "portfolio": {"AAPL": 0.25, 7203: -0.5}
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("AAPL,much\nKO,0.5", "row 1, weight 1: 'much' is not a number"),
        ("AAPL,n/a\nKO,0.5", "row 1, weight 1: the weight is missing"),
        ("AAPL,0,25\nKO,0,75", "need a header"),
        ("asset,w\nAAPL,0,25\nKO,0,75", "row 2 has more cells than the header"),
        ("asset,w\n", "there are no weights"),
    ],
)
def test_a_bad_file_of_weights_is_explained(content, message, tmp_path):
    (tmp_path / "w.csv").write_text(content, "utf-8")
    with pytest.raises(ValueError, match=f"w.csv: .*{message}"):
        read_weights(tmp_path / "w.csv", ["AAPL", "KO"], Request())


@pytest.mark.parametrize(
    ("heading", "scale"),
    [
        ("Weight (%)", 1),
        ("weight_pct", 1),
        ("% of fund", 1),
        ("Top 5% book", 100),
        ("Weight (% of NAV)", 1),
        ("Weight % NAV", 1),
        ("WeightPct", 1),
        ("pctWeight", 1),
        ("Top 5 % book", 100),
        ("Upper Central", 100),
    ],
)
def test_a_heading_in_percent_scales_its_column(heading, scale, tmp_path):
    (tmp_path / "w.csv").write_text(f"asset,{heading},dollars\nAAPL,25,250\nKO,75,750", "utf-8")
    table = read_weights(tmp_path / "w.csv", ["AAPL", "KO"], Request())
    assert table.to_numpy().tolist() == [[0.25 * scale, 250], [0.75 * scale, 750]]


@pytest.mark.parametrize(
    ("heading", "weight"),
    [
        ("Weight (bps)", 0.25),
        ("WeightBps", 0.25),
        ("in basis points", 0.25),
        ("BP pension", 2500),
        ("10 bps fee", 2500),
    ],
)
def test_a_heading_in_basis_points_scales_its_column(heading, weight, tmp_path):
    (tmp_path / "w.csv").write_text(f"asset,{heading}\nAAPL,2500", "utf-8")
    assert read_weights(tmp_path / "w.csv", ["AAPL"], Request())[heading].tolist() == [weight]


def test_fractions_under_a_heading_in_percent_are_kept_with_a_warning(tmp_path):
    (tmp_path / "w.csv").write_text("asset,Weight %\nAAPL,0.25\nKO,0.75", "utf-8")
    with pytest.warns(tv.DataWarning, match="read as fractions"):
        assert read_weights(tmp_path / "w.csv", ["AAPL", "KO"], Request())["Weight %"].tolist() == [0.25, 0.75]


@pytest.mark.parametrize("header", ["asset,2024", ",0", "name,mine"])
def test_weights_and_positions_find_the_same_table_and_miss_no_first_row(header, tmp_path):
    path = tmp_path / "w.csv"
    path.write_text(f"My book\n{header}\nXYZ,n/a\nKO,5000", "utf-8")
    with pytest.raises(ValueError, match=r"row 3.*missing"):
        read_weights(path, ["KO"], Request())
    with pytest.raises(ValueError, match=r"row 3.*no amount"):
        tv.read_positions(path, units="money")


def test_weights_and_positions_match_names_alike():
    assets = pd.Index(["BRK-B", "KO"])
    given = {"brk.b": 0.25, "KO": 0.75}
    assert admit_weights(given, assets)["portfolio"].to_dict() == {"BRK-B": 0.25, "KO": 0.75}
    assert admit_positions(given, assets).to_dict() == {"BRK-B": 0.25, "KO": 0.75}
    for admit in (admit_weights, admit_positions):
        with pytest.raises(ValueError, match="BRK-B more than once"):
            admit({"BRK.B": 1, "BRK/B": 2}, assets)
