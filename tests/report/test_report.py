import base64
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import lfpt
from tests.helpers import MODELS, TIMES, extended, fit_of_model, posterior_of_prior, study

LEVELS = ["<b>x</b>", "$a_b$", "参加 & " + "long" * 12]
COLUMNS = {"subject": "<i>who</i>", "time": "<script>t</script>", "response": '"><img src=x>'}
# Lays the page out at each width, and writes down what it finds.
PROBE = """<body><script>
const found = {};
for (const width of [340, 1200]) {
  const frame = Object.assign(document.createElement("iframe"), {width, height: 900, srcdoc: PAGE});
  frame.onload = () => {
    const page = frame.contentDocument;
    found[width] = {
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      images: [...page.images].map(image => [image.naturalWidth, image.width]),
      curve: page.images[0].getBoundingClientRect().bottom,
      text: page.body.innerText,
    };
    document.title = JSON.stringify(found);
  };
  document.body.append(frame);
}
</script>"""


def written(fit, folder, **options):
    fit.report(folder / "report.html", **options)
    return (folder / "report.html").read_text("utf-8")


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", page)).split())


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    rows = study(3)
    rows["response"] = rows["response"].map(dict(enumerate(LEVELS)))
    rows["time"] = pd.Timestamp("2024-03-28") + pd.to_timedelta(rows["time"], "D")
    fit = lfpt.Fit(
        posterior_of_prior(lfpt.read(rows.rename(columns=COLUMNS), levels=LEVELS, **COLUMNS), draws=10)
    )
    return written(fit, tmp_path_factory.mktemp("report"), events={"<u>exam</u>": "2024-03-30"})


def test_labels_stay_text_in_the_page_and_its_figures(awkward):
    assert not re.search(r"<(b|i|u|script)>|<img src=x", awkward)
    assert all(label in words(awkward) for label in [*LEVELS, *COLUMNS.values()])
    figures = "".join(base64.b64decode(code).decode() for code in re.findall(r'base64,([^"]+)"', awkward))
    assert all(
        f">{text}<" in figures for text in ["&lt;b&gt;x&lt;/b&gt;", "$a_b$", "&lt;u&gt;exam&lt;/u&gt;"]
    )


def test_the_page_needs_nothing_else_and_says_first_that_a_fit_has_not_converged(awkward):
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|srcset|href)="([^"]*)', awkward)
    )
    assert awkward.index("Do not rely on these results") < awkward.index("<h2")
    assert "Convergence, which was not reached" in words(awkward)


def test_each_figure_of_an_unconverged_fit_says_so_and_those_of_the_data_do_not(awkward):
    captions = [
        words(figure)
        for figure in re.findall(r"<figure>.*?</figure>", awkward, re.DOTALL)
        if b"NOT CONVERGED" not in base64.b64decode(re.search(r'base64,([^"]+)"', figure)[1])
    ]
    assert len(captions) == 3
    assert (
        captions[0].startswith("The responses.") and "or none" in captions[1] and "data alone" in captions[2]
    )


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_the_page_fits_a_phone_and_a_desktop(awkward, tmp_path):
    probe = PROBE.replace("PAGE", json.dumps(awkward).replace("</", r"<\/"))
    (tmp_path / "probe.html").write_text(probe, "utf-8")
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync dump-dom"
    )
    flags += " disable-component-update" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    dom = subprocess.check_output(
        [*command, (tmp_path / "probe.html").as_uri()], encoding="utf-8", timeout=120
    )
    found = json.loads(html.unescape(re.search(r"<title>(\{.*?)</title>", dom, re.DOTALL)[1]))
    assert len(found) == 2
    for layout in found.values():
        assert layout["overflow"] == 0
        assert layout["curve"] < 900
        assert len(layout["images"]) == awkward.count("<figure>") > 10
        # Each figure is shown at about the size for which its text was set.
        assert all(0.65 * natural < shown < 1.4 * natural for natural, shown in layout["images"])
        assert all(label in layout["text"] for label in LEVELS)


def test_the_numbers_are_the_fits(tmp_path):
    fit = lfpt.Fit(posterior_of_prior(lfpt.read(study()), draws=250))
    text, curve = words(written(fit, tmp_path)), fit.curves().query("level == 1")
    assert fit.converged and "The computation converged" in text and "Do not rely" not in text
    assert f"shows no clear change. It averages {curve['mean'].mean():.0%}" in text
    assert all(f"{row.mean:.0%} ({row.lower:.0%} to {row.upper:.0%})" in text for row in curve.itertuples())
    assert f"is {fit.practical_range()['mean'][0]:.3g} (" in text
    assert f"and 8 it is {fit.correlation(times=[0, 8])['mean'][1]:.2f}" in text
    for expected in (
        "rho ~ Uniform(1, 6)",
        "Kang, J. and Kottas, A. (2024)",
        "Left out 7 rows",
        "4 chains of 10",
    ):
        assert expected in text


def test_the_page_leads_with_the_curve_and_with_a_dip_that_its_ends_hide(tmp_path):
    posterior = posterior_of_prior(lfpt.read(study()), draws=250)
    mu = logit([0.6, 0.5, 0.28, 0.4, 0.5, 0.62]) + 0.02 * posterior.draws["mu"]
    still = {
        "mu": mu,
        "variance": 1e-9 * posterior.draws["variance"],
        "noise": 1e-9 * posterior.draws["noise"],
    }
    top = written(lfpt.Fit(replace(posterior, draws=posterior.draws | still)), tmp_path).partition("<h2")[0]
    assert top.index("<figure>") < top.index("The share of subjects for whom")
    assert re.search(
        r"changes. From 60% at time 0 it falls to 28% at time 2 \(-32 points.*rises to 62% at time 8 \(\+34 ",
        words(top),
    )


def test_a_model_that_misses_the_data_is_flagged(tmp_path):
    rows = study(2, 40).assign(response=lambda rows: (rows["time"] > 3).astype(int))
    posterior = posterior_of_prior(lfpt.read(rows), draws=250, model="constant_mean")
    text = words(written(lfpt.Fit(posterior), tmp_path))
    top = text.partition("The estimated share")[0]
    assert "does not reproduce the data. The shares over time are off" in top and "Try the default" in top
    assert "The model reproduces the data" not in text


@pytest.mark.parametrize("model", [MODELS[0], MODELS[-1]])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_smallest_study_has_a_report(tmp_path, model):
    times = TIMES[:1] if model == MODELS[0] else TIMES[:2]
    panel = lfpt.read(pd.DataFrame({"subject": "a", "time": times, "response": 1}), levels=[0, 1])
    text = words(written(lfpt.Fit(posterior_of_prior(panel, chains=1, draws=1, model=model)), tmp_path))
    assert "follows 1 subject" in text
    assert f"with {'1 response' if len(times) == 1 else '2 responses'} each" in text
    assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)


def test_a_wrong_path_is_named(tmp_path):
    with pytest.raises(lfpt.DataError, match="Cannot write"):
        lfpt.Fit(posterior_of_prior(lfpt.read(study()), draws=2)).report(tmp_path / "absent" / "report.html")


def test_a_weekly_rhythm_is_named(tmp_path, unoptimised):
    days = np.arange(21.0)
    spec = extended(None, 2, rows=study(2, 3, days), trend="learned", stayers=False)
    posterior = fit_of_model(spec, 1, 50)._posterior
    draws = posterior.draws | {"mu": 0.02 * posterior.draws["mu"] + (days % 7 >= 5)}
    draws["scale_sd"][..., -1] = 9
    text = words(written(lfpt.Fit(replace(posterior, draws=draws)), tmp_path))
    assert re.search(r"is 1 has a rhythm of period 7, with a swing of about \d\d points. It \w+", text)
