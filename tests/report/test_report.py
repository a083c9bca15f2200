import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import torchvol as tv
from tests.models.dcc import plain
from tests.support import TYPICAL, make, simulated
from torchvol.cli import main
from torchvol.report.drawing import as_png

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


@pytest.mark.parametrize(
    "build",
    [
        lambda: make("markov").fix(simulated("markov", 200), TYPICAL["markov"]),
        lambda: make("cir").fix(simulated("cir", 60, 2), TYPICAL["cir"]),
        lambda: tv.LevelSV(2).sample(simulated("level-sv", 100), 10, 0, 1, seed=0),
        lambda: tv.backtest(tv.GARCH(), simulated("garch", 260), 250, horizon=2, levels=[0.05], paths=100),
        lambda: tv.DCC().fit(plain.panel(300, 3)),
    ],
    ids=["regimes", "yields", "posterior", "backtest", "portfolio"],
)
def test_every_figure_draws_and_the_page_needs_nothing_else(build, tmp_path):
    result = build()
    view = result._view()
    for kind in view.series_figures() | view.overall_figures():
        assert any(axes.has_data() for axes in result.plot(kind).axes)
    pyplot.close("all")
    with pytest.raises(ValueError, match="kind must be one of"):
        result.plot("pie")
    html = result.report(tmp_path / "page.html").read_text("utf-8")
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
    html = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert html.count("<script") == 1
    assert "&lt;script&gt;" in html
    for table in (tmp_path / "out" / "tables").iterdir():
        assert "'=SUM(A1:A9)" in pd.read_csv(table)["series"].tolist()
    assert list(tv.load(tmp_path / "out").params.index) == names


@pytest.mark.slow
def test_a_report_on_500_series_stays_small_and_says_what_failed(tmp_path):
    data = simulated("garch", 330, 500)
    data.iloc[:, 7] = np.nan
    models = {"garch": tv.GARCH(), "constant": tv.Constant(), "ewma": tv.EWMA()}
    for result in (tv.backtest(models, data, 300, step=2, levels=[0.01]), tv.GARCH().fit(data), tv.CCC().fit(data)):
        page = result.report(tmp_path / "page.html")
        assert page.stat().st_size < 5e6
        assert re.search(r'class="warnings">.*7.{1,40}too_short', page.read_text("utf-8"))
        assert "rows are not shown" not in page.read_text("utf-8")


def drawn(page):
    return list(dict.fromkeys(re.findall(r"<figcaption>(s\d+)\.", page.read_text("utf-8"))))


def test_troubled_series_are_drawn_first_unless_others_are_chosen(tmp_path):
    data, page = plain.panel(330, 13).copy(), tmp_path / "page.html"
    data["s9"] = 1.0
    data.iloc[320, 7] = -40.0
    data.iloc[300:, 5] -= 4
    fit = tv.Constant().fit(data)
    assert drawn(fit.report(page))[:2] == ["s9", "s7"]
    assert drawn(fit.report(page, series=["s3", "s1"])) == ["s3", "s1"]
    with pytest.raises(ValueError, match="no series 'IBM'"):
        fit.report(page, series="IBM")
    assert drawn(tv.backtest(tv.Constant(), data, 300, refit_every=None, levels=[0.01]).report(page))[0] == "s5"
    assert re.search(r"(?s)Worth a look.*?<th>s5</th>.*?red light.*?<th>s9</th>.*?do not vary", page.read_text("utf-8"))


def test_the_largest_tables_share_what_the_others_leave(tmp_path, monkeypatch):
    monkeypatch.setattr("torchvol.report.content._MOST_CELLS", 400)
    html = tv.Constant().fit(plain.panel(330, 13)).report(tmp_path / "page.html", series="s0").read_text("utf-8")
    assert 350 < len(re.findall(r"<td|<th>s\d", html)) <= 400
    assert "rows are not shown" in html


@pytest.fixture(scope="module")
def small_fit():
    return tv.EWMA().fit(simulated("garch", 100).set_axis(["AT&T"], axis=1))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows keeps permissions in another way")
def test_a_report_keeps_its_permissions_and_its_link(small_fit, tmp_path):
    page, link = tmp_path / "page.html", tmp_path / "link.html"
    page.touch()
    page.chmod(0o640)
    link.symlink_to(page)
    small_fit.report(link)
    assert link.is_symlink()
    assert page.stat().st_size > 1000
    assert page.stat().st_mode & 0o777 == 0o640


def test_figures_from_threads_neither_use_nor_change_the_users_settings():
    def draw(figure, seconds):
        figure.suptitle("AT&T")
        time.sleep(seconds)

    with matplotlib.rc_context({"text.usetex": True, "font.size": 14}), ThreadPoolExecutor(2) as pool:
        list(pool.map(as_png, [draw] * 2, [0.05, 0.3]))
        assert (matplotlib.rcParams["text.usetex"], matplotlib.rcParams["font.size"]) == (True, 14)
