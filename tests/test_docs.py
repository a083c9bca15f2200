"""The manual's and the docstrings' examples run and pass a type checker, and every public call is documented."""

import contextlib
import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import pydoc
import re
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import torchvol as tv
import torchvol.typing
from scripts.manual.examples import PAGES, examples_of, pictures_of, run_examples
from tests.support import NAMES, ROOT, make

EXAMPLES = {page: examples for page in PAGES if (examples := examples_of(page))}
REFERENCE = (ROOT / "docs" / "api.md").read_text("utf-8")
# What a docstring's example may take as imported.
IMPORTS = "import numpy as np\nimport pandas as pd\nimport torch\nimport torchvol as tv\n"
NUMBER = re.compile(r"-?\d+\.\d+")


def docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(tv.__path__, "torchvol.") if "__main__" not in module.name]
    with_examples = [name for name in names if ">>>" in inspect.getsource(importlib.import_module(name))]
    return [test for name in with_examples for test in doctest.DocTestFinder().find(sys.modules[name]) if test.examples]


DOCTESTS = docstring_examples()


def words_and_numbers(text):
    number = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?")
    return number.sub("0", text).split(), [float(found.replace(",", "")) for found in number.findall(text)]


class AllowingForRounding(doctest.OutputChecker):
    """Another processor may round a number's last printed digit the other way."""

    def check_output(self, want, got, optionflags):
        if NUMBER.sub("0", want).split() != NUMBER.sub("0", got).split():
            return False
        wanted = NUMBER.findall(want)
        last_digit = 10.0 ** -max((len(number.partition(".")[2]) for number in wanted), default=0)
        pairs = zip(wanted, NUMBER.findall(got), strict=True)
        return all(abs(float(one) - float(other)) < 1.01 * last_digit for one, other in pairs)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "example",
    [
        pytest.param(test, id=test.name, marks=() if ".base.fit." in test.name else pytest.mark.slow)
        for test in DOCTESTS
    ],
)
def test_a_docstrings_example_prints_what_it_says(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"tv": tv, "np": np, "pd": pd, "torch": torch, "__name__": "example"}
    differences = []
    with pd.option_context("display.width", 110, "display.max_columns", 30):
        doctest.DocTestRunner(AllowingForRounding(), verbose=False).run(example, out=differences.append)
    pyplot.close("all")
    assert not differences, "".join(differences)


@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning", "ignore::torchvol.errors.DataWarning")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=() if page.parent == ROOT else pytest.mark.slow, id=page.name) for page in EXAMPLES],
)
def test_a_pages_examples_print_and_draw_what_it_shows(page, tmp_path):
    """After a change, `scripts/docs refresh` renews the pages."""
    outputs = run_examples(page, tmp_path)
    pyplot.close("all")
    assert any(outputs)
    assert "failed" not in "".join(outputs)
    assert all(picture.is_file() and (tmp_path / picture.name).is_file() for picture in pictures_of(page))
    for example, output in zip(EXAMPLES[page], outputs, strict=True):
        # On another processor the network's training takes another course.
        if example.output is not None and page.name != "training-loop.md":
            (shown_words, shown_numbers), (words, numbers) = (
                words_and_numbers(example.output),
                words_and_numbers(output),
            )
            assert words == shown_words
            assert numbers == pytest.approx(shown_numbers, rel=0.02, abs=0.011)


def test_the_reference_lists_every_public_name():
    names = [*tv.__all__, *torchvol.typing.__all__]
    assert [name for name in names if not re.search(rf"`(tv\.)?{name}\b", REFERENCE)] == []


def test_the_sites_reference_has_an_entry_for_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    assert set(re.findall(r"(?m)^::: torchvol\.(\w+)", pages)) == set(tv.__all__)


def test_the_bibliography_has_every_paper_that_a_model_cites():
    bibliography = (ROOT / "docs" / "bibliography.md").read_text("utf-8")
    docstrings = "\n".join(inspect.getdoc(getattr(tv, name)) or "" for name in tv.__all__)
    cited = re.findall(r"(?m)^ {4}([A-Z][\w., ]+ \(\d{4}\)), ", docstrings)
    assert len(cited) > 30
    assert [paper for paper in cited if f"- {paper}." not in bibliography] == []


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_the_links_outside_the_site_lead_somewhere(name):
    """The site's build checks its own."""
    links = re.findall(r"\]\(([^)#]+)#?([^)]*)\)", (ROOT / name).read_text("utf-8"))
    assert links
    for path, anchor in links:
        assert (ROOT / path).is_file()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (ROOT / path).read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def public_calls():
    """The exported functions and classes, and those of their members that the reference names."""
    calls = {"datasets.load": tv.datasets.load}
    for name in tv.__all__:
        exported = getattr(tv, name)
        if not callable(exported) or name.endswith("Warning"):
            continue
        calls[name] = exported
        for owner in exported.__mro__ if inspect.isclass(exported) else ():
            for member, value in vars(owner).items():
                is_named = member[0] != "_" and re.search(rf"[`.]{member}[`(]", REFERENCE)
                if is_named and owner.__module__.startswith("torchvol") and not repeats_a_base(owner, member, value):
                    calls[f"{owner.__name__}.{member}"] = value
    return {name: call for name, call in calls.items() if callable(call) or isinstance(call, property)}


def repeats_a_base(owner, member, value):
    """Whether it fills in a method that a base class documents, as each GARCH variant's `recursion` does."""
    inherited = [vars(base)[member] for base in owner.__mro__[1:] if member in vars(base)]
    return inspect.isfunction(value) and any(
        inspect.signature(value).parameters.keys() == inspect.signature(other).parameters.keys() for other in inherited
    )


def test_every_public_call_names_its_arguments_and_has_an_example():
    calls = public_calls()
    assert {"GARCH", "Fit.forecast", "YieldFit.forecast", "Fit.params", "backtest"} <= calls.keys()
    lacking = []
    for name, call in calls.items():
        text = call.__doc__ or ""
        if isinstance(call, property):
            lacking += [] if text else [f"{name}: a docstring"]
            continue
        if ">>>" not in text:
            lacking.append(f"{name}: an example")
        # Results are given to users, and never made by them.
        if inspect.isfunction(call) or dataclasses.is_dataclass(call):
            arguments = [key for key in inspect.signature(call).parameters if key != "self" and key[0] != "_"]
            prose = re.sub(r"(?m)^ *>>>.*", "", text)
            lacking += [f"{name}: {key}" for key in arguments if not re.search(rf"\b{key}\b", prose)]
    assert lacking == []


@pytest.mark.parametrize(
    "model", sorted({tv.DCC, tv.CCC, *(type(make(name)) for name in NAMES)} - {tv.Constant}, key=str)
)
def test_a_models_help_shows_an_example_on_its_first_screen_and_cites_its_paper(model):
    first_screen = pydoc.render_doc(model, renderer=pydoc.plaintext).splitlines()[:20]
    assert any(">>>" in line for line in first_screen)
    assert re.search(r"References:\n.*\(\d{4}\)", model.__doc__)


def type_errors(files):
    from mypy import api

    options = ["--allow-untyped-defs", "--allow-incomplete-defs", "--allow-redefinition", "--ignore-missing-imports"]
    with contextlib.chdir(ROOT):
        report = api.run([*options, *map(str, files)])[0]
    return [line for line in report.splitlines() if ": error:" in line]


@pytest.mark.slow
def test_a_type_checker_accepts_the_examples_and_refuses_mistakes(tmp_path):
    programs = {
        f"page_{number}": "\n".join(example.code for example in examples if example.language == "python")
        for number, examples in enumerate(EXAMPLES.values())
    }
    for test in DOCTESTS:
        programs[test.name.replace(".", "_")] = IMPORTS + "".join(example.source for example in test.examples)
    programs["annotated"] = IMPORTS + "\n".join(
        [
            "from torchvol.typing import Dist, Model",
            "regimes: tv.RegimeFit = tv.MSGARCH().fit(0).update(0)",
            "curves: tv.YieldFit = tv.CIR().fix(0, {})",
            "portfolio: tv.PortfolioFit = tv.DCC().hold(a=0.1).fit(0)",
            "dist: Dist = 't'",
            "model: Model = tv.GJR(dist=dist)",
        ]
    )
    mistakes = ["tv.GARCH().fit(0).durations", "tv.GARCH(dist='student')", "tv.GARCH().fit(0).forecast(shocks='past')"]
    programs["mistaken"] = IMPORTS + "\n".join(mistakes)
    for name, program in programs.items():
        (tmp_path / f"{name}.py").write_text(program, "utf-8")
    errors = type_errors(tmp_path.glob("*.py"))
    assert [error for error in errors if "mistaken.py" not in error] == []
    assert len(errors) == len(mistakes)
