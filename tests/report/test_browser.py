"""The report in a real browser: Chromium, which `.ci/run` installs where it can."""

import contextlib
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

import torchvol as tv
from tests.models.dcc import plain

HOSTILE = "</td><img src=x onerror=document.title='run'>"
pytestmark = pytest.mark.skipif(not shutil.which("chromedriver"), reason="chromedriver is not installed")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    data = plain.panel(330, 13).rename(columns={"s4": HOSTILE})
    data["s2"] *= 100
    return tv.DCC().fit(data).report(tmp_path_factory.mktemp("report") / "page.html", series="s0")


@contextlib.contextmanager
def opened(page, *, scripts):
    options = webdriver.ChromeOptions()
    for flag in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", "--disable-background-networking"):
        options.add_argument(flag)
    options.add_experimental_option(
        "prefs", {"profile.managed_default_content_settings.javascript": 1 if scripts else 2}
    )
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.get(page.as_uri())
        yield browser


def contributions(browser):
    return browser.find_element(By.XPATH, "//details[summary[contains(., 'Risk contributions')]]")


def column(table, number):
    cells = table.find_elements(By.CSS_SELECTOR, f"tbody tr > :nth-child({number})")
    return [cell.text for cell in cells if cell.is_displayed()]


def test_tables_sort_and_filter_and_names_stay_text(page):
    with opened(page, scripts=True) as browser:
        table = contributions(browser)
        heading = table.find_element(By.XPATH, ".//button[. = 'var_0.01']")
        for is_descending in (False, True):
            heading.click()
            values = list(map(float, column(table, 6)))
            assert values == sorted(values, reverse=is_descending)
        assert column(table, 2)[-1] == "s2"
        table.find_element(By.TAG_NAME, "input").send_keys("equal S1")
        assert sorted(column(table, 2)) == ["s1", "s10", "s11", "s12"]
        assert "4 of 13 rows" in table.text
        assert browser.title.startswith("Portfolio risk")
        assert browser.get_log("browser") == []
        assert browser.execute_script("return [...document.images].every((image) => image.naturalWidth > 300)")
        assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


def test_it_reads_whole_with_scripts_off(page):
    with opened(page, scripts=False) as browser:
        assert not browser.find_elements(By.CSS_SELECTOR, "input, button")
        assert "value at risk" in browser.find_element(By.CLASS_NAME, "findings").text
        names = column(contributions(browser), 2)
        assert (len(names), names[0], HOSTILE in names) == (13, "s2", True)
