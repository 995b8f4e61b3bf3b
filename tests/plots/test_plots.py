import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.dates import num2date
from matplotlib.path import Path

import lfpt
from lfpt import plots
from lfpt.api.comparing import Sensitivity
from tests.helpers import (
    KINDS,
    MODELS,
    MOST_ERRORS,
    TIMES,
    errors_from,
    fit_of_prior,
    posterior_of_prior,
    study,
)

pytestmark = pytest.mark.versions


def made_up(rows, **options):
    return lfpt.Fit(posterior_of_prior(lfpt.read(rows, **options), draws=10))


@pytest.mark.parametrize("n_levels", [2, 4, 9])
@pytest.mark.parametrize("kind", KINDS)
def test_lines_are_the_curves(kind, n_levels):
    fit = made_up(study(n_levels, 3), levels=range(n_levels))
    table, ax = fit.curves(kind), plt.subplots()[1]
    assert fit.plot(kind, ax=ax) is ax
    shown = table if n_levels > 2 else table[table["level"] == 1]
    np.testing.assert_array_equal(
        np.concatenate([line.get_ydata() for line in ax.lines]),
        shown.sort_values("level", kind="stable")["mean"],
    )
    assert len({line.get_color() for line in ax.lines}) == shown["level"].nunique()
    assert "NOT CONVERGED" in ax.get_title("left")


def test_band_and_dots():
    rows = study()
    fit = made_up(rows)
    curve, (band, dots) = fit.curves(prob=0.5).query("level == 1"), fit.plot(prob=0.5).collections
    assert set(band.get_paths()[0].vertices[:, 1]) == {*curve["lower"], *curve["upper"]}
    np.testing.assert_allclose(dots.get_offsets(), rows.groupby("time")["response"].mean().reset_index())


FIGURES = {
    "raster": plots.raster,
    "shares": plots.shares,
    "curves": plots.curves,
    "subject": lambda fit, **options: plots.subject(fit, fit.panel.subjects[0], **options),
    "panels": lambda fit, **options: plots.panels(fit, "new_subject", subject_lines=True, **options),
    "stacked": plots.stacked,
    "kernel": plots.kernel,
    "correlation": plots.correlation,
    "surface": plots.surface,
    "components": plots.components,
    "joint_probability": lambda fit, **options: plots.joint_probability(fit, fit.panel.times[0], **options),
    "predictive_check": plots.predictive_check,
    "prior_posterior": plots.prior_posterior,
    "sensitivity": lambda fit, **options: plots.sensitivity(
        Sensitivity({"a": fit, r"$\nosuch$": fit}, pd.DataFrame()), **options
    ),
}


def test_every_figure_is_tested():
    of_trials = {"contrast", "effects", "groups", "clusters", "dropouts", "time_in", "tipping_point"}
    of_diaries = {"slopes", "associations", "network"}
    assert {*FIGURES, "mood_space", "calibration", *of_trials, *of_diaries} == set(plots.__all__)


def texts(ax):
    with plt.rc_context({"svg.fonttype": "none"}):
        np.ravel(ax)[0].figure.savefig(svg := io.StringIO(), format="svg")
    return svg.getvalue()


@pytest.mark.parametrize("name", FIGURES)
def test_labels_show_as_typed_and_dates_as_dates(name):
    """Matplotlib fails on this mathematics, so drawing at all shows that no label was read as any."""
    levels, columns = [r"$\nosuch$", "_low", "<b>x</b>"], [r"$\who$", r"$\when$", r"$\frac$"]
    rows = study(3, 3).assign(subject=lambda rows: r"$\no" + rows["subject"] + "$")
    rows["response"] = rows["response"].map(dict(enumerate(levels)))
    rows["time"] = pd.Timestamp("2024-03-28", tz="Europe/Paris") + pd.to_timedelta(rows["time"], "D")
    fit = made_up(rows.set_axis(columns, axis=1), levels=levels, **dict(zip(rows, columns, strict=True)))
    axes = FIGURES[name](fit)
    svg = texts(axes)
    assert ("NOT CONVERGED" in svg) == (name not in ("raster", "shares"))
    if name in ("raster", "shares", "curves", "subject", "stacked"):
        for text in r">$\nosuch$<", ">_low<", ">&lt;b&gt;x&lt;/b&gt;<", r">$\frac$<":
            assert text in svg
    if name not in ("kernel", "prior_posterior"):
        assert re.search(r">(Mar|Apr)|>2024-0", svg)
    own = plt.subplots(np.size(axes))[1]
    assert list(np.ravel(FIGURES[name](fit, ax=own))) == list(np.ravel(own))


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_takes_one_time_and_a_comparison_model(name):
    panel = lfpt.read(study(times=TIMES[:1]), levels=[0, 1])
    fit = lfpt.Fit(posterior_of_prior(panel, draws=5, model=MODELS[-1]))
    assert all(ax.has_data() for ax in np.ravel(FIGURES[name](fit)))


def test_raster_and_shares_show_every_response():
    rows = study(3, 5)
    panel, answered = lfpt.read(rows), rows.dropna()
    ax = plots.raster(panel)
    order = answered.groupby("subject")["response"].mean().sort_values(ascending=False, kind="stable").index
    assert [label.get_text() for label in ax.get_yticklabels()] == list(order)
    centres = np.array([path.vertices[:4].mean(axis=0) for path in ax.collections[0].get_paths()])
    assert len(np.unique(centres, axis=0)) == len(answered)
    key = {to_hex(patch.get_facecolor()): 3 - k for k, patch in enumerate(ax.get_legend().get_patches())}
    levels = [key[to_hex(colour)] for colour in ax.collections[0].get_facecolor()]
    drawn = zip(order[centres[:, 1].round().astype(int)], centres[:, 0], levels, strict=True)
    assert sorted(drawn) == sorted(answered.itertuples(index=False, name=None))

    heights = np.array([[bar.get_height() for bar in bars] for bars in plots.shares(panel).containers])
    cells = rows.iloc[:-1].fillna(3)
    np.testing.assert_allclose(heights[:, 1:], pd.crosstab(cells["response"], cells["time"]).iloc[:, 1:] / 5)
    np.testing.assert_allclose(heights.sum(axis=0), 1)


def test_events_are_shaded_from_a_mapping_or_a_frame():
    rows = study().assign(time=lambda rows: pd.Timestamp("2024-01-01") + pd.to_timedelta(rows["time"], "D"))
    fit, days = made_up(rows), pd.date_range("2024-01-03", "2024-01-05")
    for events in {"$a_b$": ("2024-01-03", "2024-01-05")}, pd.DataFrame({"event": "$a_b$", "time": days}):
        (span,) = (ax := fit.plot(events=events)).patches
        assert (num2date(span.get_x()).day, span.get_width()) == (3, 2)
        assert ">$a_b$<" in texts(ax)
    with pytest.raises(lfpt.DataError, match=r"events\['exam'\] must hold dates"):
        fit.plot(events={"exam": 3})


def test_triangles_hold_pearson_above_and_tetrachoric_below():
    fit = fit_of_prior(n_subjects=40, draws=5)
    for source in "model", "data":
        drawn = plots.correlation(fit, source=source, times=[0, 4]).images[0].get_array()
        for kind, cell in ("pearson", (0, 1)), ("tetrachoric", (1, 0)):
            assert drawn[cell] == fit.correlation(kind, source=source, times=[0, 4])["mean"][1]
    assert plots.correlation(fit.panel, period=4).images[0].get_array().shape == (3, 3)


def test_subject_stacked_and_joint_figures_show_their_tables():
    fit, rows = fit_of_prior(3, draws=5), study(3, 3).dropna().query("subject == 's1'")
    dots = plots.subject(fit, "s1", level=2).collections[-1].get_offsets()
    np.testing.assert_array_equal(dots, np.column_stack([rows["time"], rows["response"] == 2]))
    lowest = plots.stacked(fit).collections[0].get_paths()[0].vertices[:, 1]
    assert set(lowest) == {0, *fit.curves().query("level == 0")["mean"]}
    expected = fit.joint_probability(1, TIMES).query("level1 == 0 and level2 == 2")["mean"]
    np.testing.assert_array_equal(plots.joint_probability(fit, 1)[0, 2].lines[0].get_ydata(), expected)


def test_mood_space_pairs_subjects_by_label_and_holds_half_in_its_darkest_shade():
    first = fit_of_prior(n_subjects=4, draws=500)
    second = lfpt.Fit(posterior_of_prior(lfpt.read(study(2, 5).query("subject != 's0'")), draws=500))
    ax, both = plots.mood_space(first, second, 4), {"subjects": ["s1", "s2", "s3"], "times": 4}
    means = [fit.curves("subjects", **both).query("level == 1")["mean"] for fit in (first, second)]
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), np.column_stack(means))
    x, y = (np.ravel(fit.curve_draws("new_subject", times=4)[..., 1]) for fit in (first, second))
    points = np.column_stack([x, np.random.default_rng(0).permutation(y)])
    rings = ax.collections[0].get_paths()[-1].to_polygons()
    inside = sum(Path(ring).contains_points(points) for ring in rings) % 2
    assert errors_from(inside, 0.5) < MOST_ERRORS


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: plots.raster(study()), "Expected a Fit, or a Panel"),
        (lambda fit: plots.curves(fit, level=7), "level= must be one of 0, 1, 2"),
        (lambda fit: plots.curves(fit, subject_lines=True), "use panels"),
        (lambda fit: plots.curves(fit, events=[3]), "events= must map"),
        (lambda fit: plots.subject(fit, ["s0", "s1"]), "one subject"),
        (lambda fit: plots.stacked(fit, "subjects"), "one subject"),
        (lambda fit: plots.panels(fit, ax=plt.subplots(2)[1]), "array of 3"),
        (lambda fit: plots.surface(fit, stage=2), "stage= must be one of 0, 1"),
        (lambda fit: plots.correlation(fit.panel, source="model"), "source="),
        (lambda fit: plots.mood_space(fit, fit, 1), "two levels"),
        (lambda fit: plots.predictive_check(fit, "mean"), "'agreement'"),
    ],
)
def test_bad_options_are_named(draw, message):
    with pytest.raises(lfpt.DataError, match=message):
        draw(fit_of_prior(3, draws=2))


def test_one_time_is_a_point_with_an_interval():
    ax = made_up(study(times=TIMES[:1]), levels=[0, 1]).plot("typical")
    assert ax.lines[0].get_marker() == "D"
    assert len(ax.collections[0].get_segments()) == 1
