import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lfpt
from lfpt.posterior.curves import KINDS
from tests.helpers import TIMES, record_of_prior, study


def made_up(rows, **options):
    return lfpt.Fit(record_of_prior(lfpt.read(rows, **options), draws=10))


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


def test_labels_show_as_typed_and_dates_as_dates():
    levels = [r"$\nosuch$", "_low", "<b>x</b>"]
    rows = study(3).rename(columns={"response": r"$\frac$"})
    rows[r"$\frac$"] = rows[r"$\frac$"].map(dict(enumerate(levels)))
    rows["time"] = pd.Timestamp("2024-03-28", tz="Europe/Paris") + pd.to_timedelta(rows["time"], "D")
    ax = made_up(rows, response=r"$\frac$", levels=levels).plot()
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    for text in r">$\nosuch$<", ">_low<", ">&lt;b&gt;x&lt;/b&gt;<", r">$\frac$<", ">Apr<":
        assert text in svg.getvalue()


def test_one_time_is_a_point_with_an_interval():
    ax = made_up(study(times=TIMES[:1]), levels=[0, 1]).plot("typical")
    assert ax.lines[0].get_marker() == "D"
    assert len(ax.collections[0].get_segments()) == 1
