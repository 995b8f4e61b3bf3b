"""Every example in the README, the docs and the notebooks, run in one folder as a reader would."""

import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import pandas as pd
import pytest
from typer.testing import CliRunner

import lfpt
from lfpt.analysis import scores
from lfpt.api import running
from lfpt.cli import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Only the demo runs at full length. The other examples fit the same data, and are cut short.
SHORTEN = """
import jax, lfpt.api.running
from dataclasses import replace
jax.config.update("jax_disable_most_optimizations", True)
run = lfpt.api.running._run
lfpt.api.running._run = lambda spec, how, *a, **k: run(spec, replace(how, warmup=30, draws=30), *a, **k)
"""


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def commands(block):
    lines = block.replace("\\\n", "").splitlines()
    parts = [shlex.split(part, comments=True) for line in lines for part in line.split("&&")]
    return [words[1:] for words in parts if words[:1] == ["lfpt"]]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The README's first command, and the folder in which it ran."""
    folder = tmp_path_factory.mktemp("reader")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield CliRunner().invoke(app, commands(blocks(PAGES[0])[0][1])[0], catch_exceptions=False)


def test_demo_converges_and_finds_the_truth(demo):
    assert demo.exit_code == 0
    assert lfpt.load("demo/fit.nc").converged
    curve, truth = pd.read_csv("demo/curves.csv").query("level == 'good'"), pd.read_csv("demo/truth.csv")
    sd = (curve["upper"] - curve["lower"]).to_numpy() / 3.92
    error = curve["mean"].to_numpy() - truth["probability"].to_numpy()
    assert max(abs(error) / sd) < 4
    assert f"Error      {(error**2).mean() ** 0.5:.3f}" in demo.stdout
    shares = (
        pd.read_csv("demo/diary.csv").dropna().eval("good = mood == 'good'").groupby("day")["good"].mean()
    )
    assert (error**2).mean() < ((shares.to_numpy() - truth["probability"]) ** 2).mean()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(demo, page, monkeypatch, unoptimised):
    monkeypatch.setattr(running, "_run", running._run)
    monkeypatch.setattr(
        scores, "subject_loo", lambda posterior, loo=scores.subject_loo: loo(posterior.thinned(50))
    )
    exec(SHORTEN, {})
    names = {}
    for language, block in blocks(page):
        if language == "python":
            exec(block, names)
            continue
        for arguments in (each for each in commands(block) if each[0] != "demo"):
            result = CliRunner().invoke(app, arguments, catch_exceptions=False)
            assert result.exit_code == (3 if arguments[0] == "fit" else 0), result.output
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.notebook
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(
            path, marks=[pytest.mark.shared] * ("lfpt.datasets" in path.read_text("utf-8")), id=path.name
        )
        for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
    ],
)
def test_notebook_runs_with_a_progress_bar_and_figures(path, tmp_path, monkeypatch, studentlife_folder):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SHORTEN))
    nbclient.NotebookClient(notebook, timeout=300).execute()
    kinds = {
        kind for cell in notebook.cells for out in cell.get("outputs", []) for kind in out.get("data", {})
    }
    assert {"application/vnd.jupyter.widget-view+json", "image/png"} <= kinds


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    members = [name for name in vars(lfpt.Fit) if not name.startswith("_")]
    assert [name for name in [*lfpt.__all__, *members] if not re.search(rf"`(lfpt\.)?{name}\b", text)] == []
    figures = (ROOT / "docs" / "figures.md").read_text("utf-8")
    assert [name for name in lfpt.plots.__all__ if f"`{name}(" not in figures] == []
