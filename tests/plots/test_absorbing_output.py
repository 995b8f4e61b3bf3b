"""Figures and reports of fits with absorbing levels and clusters."""

import re

import numpy as np
import pandas as pd
import pytest

import lfpt
from lfpt import plots
from lfpt.api import output
from lfpt.plots.cluster_effects import draw_tier
from lfpt.plots.style import one_axes
from tests.absorbing import absorbing_fit, rows_of
from tests.report.test_report import words


def few_draws(name):
    return lfpt.Fit(absorbing_fit(name)._posterior.thinned(20))


def kaplan_meier(rows, level):
    """The share absorbed by each time, for rows with no gaps."""
    return 1 - (rows["response"] != level).groupby(rows["time"]).mean().cumprod().to_numpy()


def test_the_datas_figures_keep_the_absorbed():
    rows = rows_of(4, 3)
    panel, deaths = lfpt.read(rows, absorbing=3), rows.query("response == 3")["time"].to_numpy()
    dead = np.sum(deaths[:, None] <= panel.grid, axis=0)
    heights = [bar.get_height() for bar in plots.shares(panel).containers[3]]
    np.testing.assert_allclose(heights, dead / len(panel.subjects))
    assert len(plots.raster(panel).collections[0].get_paths()) == len(rows) - len(deaths) + dead.sum()


def test_the_figures_of_a_fit_tell_the_hazard_from_the_levels():
    fit = few_draws("ordinal")
    dots = plots.curves(fit, level=3).collections[-1].get_offsets()[:, 1]
    np.testing.assert_allclose(dots, kaplan_meier(rows_of(4, 3), 3))
    assert len(plots.effects(fit).lines) == 2 + 1 and len(plots.kernel(fit).lines) == 2
    hazard = plots.effects(fit, part="hazard of 3")
    np.testing.assert_array_equal(hazard.lines[0].get_xdata(), fit.effects().query("part != 'level'")["mean"])
    assert hazard.get_xlabel().endswith("reaching response 3")

    (ax,) = plots.clusters(fit, stage=1)
    table = fit.effects("clusters").query("part == 'level' and stage == 1").sort_values("mean")
    np.testing.assert_array_equal(ax.collections[1].get_offsets()[:, 1], table["mean"])
    assert [int(label.get_text()) for label in ax.get_xticklabels()] == table["cluster"].tolist()
    with pytest.raises(lfpt.DataError, match="stage= must be one of 0, 1;"):
        plots.surface(fit, stage=2)


def test_of_many_clusters_the_ends_are_named_with_their_parents():
    mean = np.linspace(1, -1, 134)
    labels = {
        "tier": "class",
        "cluster": np.arange(134) % 5,
        "within": [f"school {k // 5}" for k in range(134)],
    }
    draw_tier(
        ax := one_axes(None), pd.DataFrame(labels | {"mean": mean, "lower": mean - 1, "upper": mean + 1})
    )
    assert [label.get_text() for label in ax.get_xticklabels()] == ["3 (school 26)", "0 (school 0)"]


def test_a_hazard_alone_has_its_files_and_a_report_and_refuses_figures_of_curves(tmp_path):
    fit = few_draws("binary")
    output.write_all(fit, tmp_path, {"arm": "new"})
    assert {path.name for path in tmp_path.iterdir()} == set(output.result_names(fit.panel))
    text = words((tmp_path / "report.html").read_text("utf-8"))
    row = fit.contrast({"arm": "usual"}, {"arm": "new"}, times=[5]).iloc[1]
    assert f"a difference of {100 * row['mean']:+z.1f} percentage points" in text
    assert (
        "The reference is arm new." in text and "The effect of each site on the log odds of reaching" in text
    )
    last, share = fit.curves().iloc[-1], kaplan_meier(rows_of(2, 1), 1)[-1]
    assert f"({last['lower']:.0%} to {last['upper']:.0%}) {share:.0%}" in text
    assert not re.search(r"\b(nan|None)\b", text)
    for draw in plots.kernel, plots.surface, plots.components, plots.prior_posterior:
        with pytest.raises(lfpt.DataError, match="hazard alone"):
            draw(fit)
