import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import torchvol as tv
from tests.support import TYPICAL, make, simulated
from torchvol.cli import main
from torchvol.report import figures

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


@pytest.mark.parametrize(
    "build",
    [
        lambda: make("markov").fix(simulated("markov", 200), TYPICAL["markov"]),
        lambda: make("cir").fix(simulated("cir", 60, 2), TYPICAL["cir"]),
        lambda: tv.LevelSV(2).sample(simulated("level-sv", 100), 10, 0, 1, seed=0),
        lambda: tv.backtest(tv.GARCH(), simulated("garch", 260), 250, horizon=2, levels=[0.05], paths=100),
    ],
    ids=["regimes", "yields", "posterior", "backtest"],
)
def test_every_figure_draws_and_the_page_needs_nothing_else(build, tmp_path):
    result = build()
    for kind in figures.available(result):
        assert any(axes.has_data() for axes in result.plot(kind).axes)
    pyplot.close("all")
    with pytest.raises(ValueError, match="kind must be one of"):
        result.plot("pie")
    html = result.report(tmp_path / "page.html").read_text()
    assert html.index('class="findings"') < html.index("<table")
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', html))


def test_series_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", "=SUM(A1:A9)", r"$\frac$"]
    simulated("garch", 200, 3).set_axis(names, axis=1).to_csv(tmp_path / "data.csv", index=False)
    assert (
        main(
            [
                "fit",
                str(tmp_path / "data.csv"),
                "--input",
                "returns",
                "-m",
                "garch",
                "--horizon",
                "1",
                "--out",
                str(tmp_path / "out"),
            ]
        )
        == 0
    )
    html = (tmp_path / "out" / "report.html").read_text()
    assert "<script" not in html
    assert "&lt;script&gt;" in html
    for table in (tmp_path / "out" / "tables").iterdir():
        assert "'=SUM(A1:A9)" in pd.read_csv(table)["series"].tolist()
    assert list(tv.load(tmp_path / "out").params.index) == names


@pytest.mark.slow
def test_a_report_on_500_series_stays_small_and_says_what_failed(tmp_path):
    data = simulated("garch", 330, 500)
    data.iloc[:, 7] = np.nan
    models = {"garch": tv.GARCH(), "constant": tv.Constant(), "ewma": tv.EWMA()}
    for result in (tv.backtest(models, data, 300, step=2, levels=[0.01]), tv.GARCH().fit(data)):
        page = result.report(tmp_path / "page.html")
        assert page.stat().st_size < 3e6
        assert re.search(r'class="warnings">.*7 \((1 )?too_short', page.read_text())
