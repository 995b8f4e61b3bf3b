"""Run the manual's examples at full length, and write what they print and draw into their pages.

An example is a fenced block of `python`, or of `sh` with `lfpt` commands. A page's examples share their
names, and run beside the folder that the README's demo writes. To show what one gives, follow it with an
empty fenced block of `output`, with a link to an image for each figure that it draws, or with both.
"""

import argparse
import contextlib
import io
import re
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image, PngImagePlugin
from typer.testing import CliRunner

from lfpt.cli import app

ROOT = Path(__file__).resolve().parent.parent
README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
EXAMPLE = re.compile(
    r"^```(?P<language>sh|python)\n(?P<code>.*?)^```\n"
    r"(?:\n```output\n(?P<output>.*?)^```\n)?"
    r"(?P<images>(?:\n!\[[^\]]*\]\([^)]+\)\n)*)",
    re.DOTALL | re.MULTILINE,
)
# A frame prints the same whatever the terminal's size.
DISPLAY = ("display.width", 110, "display.max_columns", None)
DOTS_PER_INCH, COLOURS = 90, 128


class Result(NamedTuple):
    printed: str
    figures: list[Figure]
    statuses: list[int]


def examples(page: Path) -> list[re.Match]:
    return list(EXAMPLE.finditer(page.read_text("utf-8")))


def images(page: Path, example: re.Match) -> list[Path]:
    return [page.parent / target for target in re.findall(r"\]\(([^)]+)\)", example["images"])]


def commands(code: str) -> list[list[str]]:
    """The arguments of each call of `lfpt` in a shell script."""
    lines = code.replace("\\\n", "").splitlines()
    parts = [shlex.split(part, comments=True) for line in lines for part in line.split("&&")]
    return [words[1:] for words in parts if words[:1] == ["lfpt"]]


def run_demo():
    """Run the README's first command in the working folder."""
    return CliRunner().invoke(app, commands(examples(README)[0]["code"])[0], catch_exceptions=False)


def run(some: list[re.Match]) -> Iterator[Result]:
    """Run a page's examples in turn. The demo has been run already."""
    names = {}
    for example in some:
        printed, statuses = io.StringIO(), []
        with contextlib.redirect_stdout(printed), pd.option_context(*DISPLAY):
            if example["language"] == "python":
                exec(example["code"], names)
            else:
                for arguments in (each for each in commands(example["code"]) if each[0] != "demo"):
                    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
                    print(result.stdout, end="")
                    print(result.stderr, end="", file=sys.stderr)
                    statuses.append(result.exit_code)
        text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        yield Result(text, [plt.figure(number) for number in plt.get_fignums()], statuses)
        plt.close("all")


def labels(figure: Figure) -> str:
    """A figure's titles and axis labels, which its file keeps so that a test can tell when it is stale."""
    return "\n".join(
        " | ".join([ax.get_title("left"), ax.get_title(), ax.get_xlabel(), ax.get_ylabel()])
        for ax in figure.axes
    )


def save_small(source: io.BytesIO | Path, target: Path, description: str = "") -> None:
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Description", description)
    with Image.open(source) as image:
        small = image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(target, optimize=True, pnginfo=notes)


def refresh(page: Path) -> None:
    """Run a page up to the last example that shows something, and replace what each shows."""
    some = examples(page)
    while some and some[-1]["output"] is None and not some[-1]["images"]:
        some.pop()
    for place, result in enumerate(run(some)):
        if any(result.statuses):
            raise SystemExit(f"{page}: this ended with status {result.statuses}:\n{some[place]['code']}")
        example = examples(page)[place]  # Each write moves those below it.
        if example["output"] is not None:
            start, end = example.span("output")
            page.write_text(example.string[:start] + result.printed + example.string[end:], "utf-8")
        for figure, target in zip(result.figures, images(page, example), strict=True):
            figure.savefig(drawn := io.BytesIO(), format="png", dpi=DOTS_PER_INCH)
            save_small(drawn, target, labels(figure))


def main() -> None:
    parser = argparse.ArgumentParser("python -m tests.examples", description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, metavar="PAGE", help="all by default")
    pages = [page.resolve() for page in parser.parse_args().pages] or PAGES
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if (demo := run_demo()).exit_code:
            raise SystemExit(demo.output)
        save_small(Path("demo/curves.png"), DOCS / "images" / "demo.png")
        for page in (page for page in pages if page != README):
            print(page.relative_to(ROOT), file=sys.stderr)
            refresh(page)


if __name__ == "__main__":
    main()
