"""Every example in the README, the docs and the notebooks, run in one folder as a reader would."""

import ast
import inspect
import re

import nbclient
import nbformat
import pandas as pd
import pytest
from PIL import Image

import lfpt
from tests import examples
from tests.examples import DOCS, PAGES, ROOT

# These lines of a printed fit owe nothing to its draws.
SETTLED = ("Responses ", "Levels ", "Subjects ", "Times ", "Effects ", "Note ", "Model ", "Priors ")
VERDICTS = re.compile(
    r"^(Warning|Misfit) .*\n|(?<=^Converged ).*|(?<=^Checks ).*|\.? ?NOT CONVERGED(: see .folds|\n)",
    re.MULTILINE,
)
# A run that is cut short never fills its store.
THINNING = re.compile(r"(?<= further iterations), 1 in \d+ kept")
VALUES = re.compile(r"-?\b\d+(,\d{3}\b(?= ))*(\.\d+)?(e[+-]\d+)?|\b(True|False|inf|NaN)\b")


def cut_short(patch=setattr):
    """Make fits quick, by the only internal names used here. A notebook gets this function as source."""
    from dataclasses import replace

    import jax

    from lfpt.analysis import scores
    from lfpt.api import joint_running, running

    def shortened(run):
        return lambda spec, how, *a, **k: run(spec, replace(how, warmup=20, draws=30), *a, **k)

    loo = scores.subject_loo
    jax.config.update("jax_disable_most_optimizations", True)
    for module in running, joint_running:
        patch(module, "_run", shortened(module._run))
    patch(scores, "subject_loo", lambda posterior: loo(posterior.thinned(50)))


def outline(text):
    """What a short run has in common with a full one: its lines, less their values and their ranking."""
    lines = THINNING.sub("", VERDICTS.sub("", text)).splitlines()
    return sorted(x if x.startswith(SETTLED) else " ".join(VALUES.sub("#", x).split()) for x in lines)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The README's first command, which alone runs at full length, and the folder in which it ran."""
    folder = tmp_path_factory.mktemp("reader")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield examples.run_demo()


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
@pytest.mark.parametrize("page", [page for page in PAGES if examples.examples(page)], ids=name_of)
def test_examples_run_and_give_what_their_page_shows(demo, page, monkeypatch, unoptimised):
    cut_short(monkeypatch.setattr)
    some, stale = examples.examples(page), f"Run: python -m tests.examples {name_of(page)}"
    for example, result in zip(some, examples.run(some), strict=True):
        script = example["code"] if example["language"] == "sh" else ""
        calls = [each for each in examples.commands(script) if each[0] != "demo"]
        # A command that makes or reads a fit that was cut short says that it has not converged.
        is_short = [each[0] == "fit" or bool({"trial.nc", "ward/fit.nc"} & {*each}) for each in calls]
        assert result.statuses == [3 * each for each in is_short], result.printed
        if page.parent.name not in ("tutorial", "how-to"):
            continue
        if example["output"] is not None or example["language"] == "python":
            assert outline(result.printed) == outline(example["output"] or ""), stale
        paths = examples.images(page, example)
        assert len(result.figures) == len(paths), "Each figure needs a link to an image."
        for figure, path in zip(result.figures, paths, strict=True):
            with Image.open(path) as image:
                assert outline(examples.labels(figure)) == outline(image.info["Description"]), stale


def test_outline_ignores_values_and_sees_labels_and_shape():
    table = "Levels     low < good\n   mean  lower\nrho  10.9  -5e-05\n"
    assert outline(table) == outline("Levels     low < good\nWarning    Short.\n mean lower\nrho 3 0.1\n")
    for old, new in ("lower", "low"), ("rho", "nu"), ("10.9", ""), ("good", "good (2)"), ("05\n", "05\n1\n"):
        assert outline(table) != outline(table.replace(old, new))


def marks_of(notebook):
    """CI runs the one of real data. The manual's pages fit the others' models too."""
    return pytest.mark.shared if "lfpt.datasets" in notebook.read_text("utf-8") else pytest.mark.slow


@pytest.mark.notebook
@pytest.mark.parametrize(
    "path",
    [pytest.param(x, marks=marks_of(x), id=x.name) for x in sorted((ROOT / "notebooks").glob("*.ipynb"))],
)
def test_notebook_runs_with_a_progress_bar_and_figures(path, tmp_path, monkeypatch, studentlife_folder):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(inspect.getsource(cut_short) + "cut_short()"))
    nbclient.NotebookClient(notebook, timeout=900).execute()
    kinds = {
        kind for cell in notebook.cells for out in cell.get("outputs", []) for kind in out.get("data", {})
    }
    assert {"application/vnd.jupyter.widget-view+json", "image/png"} <= kinds


def targets(page):
    found = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    return [(page.parent / target).resolve() for target in found]


def test_links_lead_somewhere_and_every_image_is_shown():
    linked = {target for page in PAGES for target in targets(page)}
    assert [target for target in linked if not target.exists()] == []
    assert set((DOCS / "images").glob("*.png")) <= linked


def test_contents_list_every_page_once():
    contents = DOCS / "index.md"
    assert contents in targets(examples.README)
    assert sorted(targets(contents)) == sorted(set(DOCS.rglob("*.md")) - {contents})


def test_every_public_name_is_in_the_reference():
    names = re.findall(r"^::: lfpt\.(\w+)", (DOCS / "reference" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(names) == sorted(lfpt.__all__)
    figures = (DOCS / "how-to" / "figures.md").read_text("utf-8")
    assert [name for name in lfpt.plots.__all__ if f"`{name}`" not in figures] == []


def test_warnings_are_quoted_as_the_code_words_them():
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / "lfpt").rglob("*.py")]
    words = "\n".join(str(x.value) for tree in trees for x in ast.walk(tree) if isinstance(x, ast.Constant))
    page = (DOCS / "how-to" / "warnings.md").read_text("utf-8")
    notes = page.partition("| note | do |\n|---|---|\n")[2].partition("\n\n")[0]
    quotes = re.findall(r"^### (.+)", page, re.MULTILINE) + [row.split("|")[1] for row in notes.splitlines()]
    assert notes
    assert [part for quote in quotes for part in quote.split("…") if part.strip() not in words] == []
