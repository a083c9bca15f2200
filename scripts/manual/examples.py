"""Runs the examples in the README and the manual, and puts their output and pictures there.

A `python` block is always run. An `sh` block is run if a `text` block follows it. That block then gets the output.
A picture that a page shows as images/NAME.png is the file NAME.png that one of its examples saved.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import types
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import pandas as pd
from PIL import Image

from torchvol.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_EXAMPLE = re.compile(r"(?ms)^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?")
_PICTURE = re.compile(r"!\[[^]]*\]\(([^)]*images/[\w-]+\.png)\)")
# Timings belong to docs/speed.md, which gives their method.
_TIMING = re.compile(r"(?m)^(Time: |[\d,]+ fits in ).*\n")
# With so few, a picture takes a third of the bytes and looks the same.
_COLOURS = 64


@dataclass(frozen=True)
class Example:
    """`output` is what the page shows, if anything, and `span` is where that stands in the page."""

    language: str
    code: str
    output: str | None
    span: tuple[int, int]


def examples_of(page: Path) -> list[Example]:
    found = _EXAMPLE.finditer(page.read_text("utf-8"))
    examples = [Example(match["language"], match["code"], match["output"], match.span("output")) for match in found]
    return [example for example in examples if example.language == "python" or example.output is not None]


def pictures_of(page: Path) -> list[Path]:
    return [page.parent / link for link in _PICTURE.findall(page.read_text("utf-8"))]


def run_examples(page: Path, folder: Path) -> list[str]:
    """What each prints, when they run one after another in that folder."""
    # A dataclass looks its module up by name.
    module = sys.modules["example"] = types.ModuleType("example")
    outputs = []
    with contextlib.chdir(folder), pd.option_context("display.width", 110, "display.max_columns", 30):
        for example in examples_of(page):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                if example.language == "python":
                    exec(compile(example.code, str(page), "exec"), vars(module))
                else:
                    _run_commands(example.code)
            lines = _TIMING.sub("", printed.getvalue()).rstrip().splitlines()
            outputs.append("".join(f"{line.rstrip()}\n" for line in lines))
    return outputs


def _run_commands(code: str) -> None:
    for line in code.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program != "torchvol" or main(arguments) != 0:
            raise RuntimeError(f"this example could not be run: {line}")


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pairs = list(zip(examples_of(page), run_examples(page, folder), strict=True))
        for picture in pictures_of(page):
            with Image.open(folder / picture.name) as image:
                image.convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(picture, optimize=True)
    for example, output in reversed(pairs):
        if example.output is not None:
            start, end = example.span
            text = text[:start] + output + text[end:]
    page.write_text(text, "utf-8", newline="\n")


if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if any(example.output is not None for example in examples_of(page)):
            print(page.relative_to(ROOT), file=sys.stderr)
            refresh(page)
