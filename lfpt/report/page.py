"""One self-contained HTML page about a fit. Its words are in `page.html`."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lfpt._util.messages import count
from lfpt._util.writing import replacing
from lfpt.analysis import checks, contrasts, diagnostics, misfit, verdict
from lfpt.analysis.answers import Answers
from lfpt.analysis.covariance import range_draws
from lfpt.analysis.curves import Curves
from lfpt.analysis.headlines import Course, cycles_in_use, swing
from lfpt.analysis.intervals import pointwise
from lfpt.analysis.misfit_advice import failures
from lfpt.plots import covariates, dependence, observed, trends
from lfpt.plots.checking import draw_check
from lfpt.plots.style import one_axes, setting_name
from lfpt.plots.time_axis import event_spans, time_names

PROB = 0.95
# In inches. A figure that spans the page is saved a second time for a phone, so that its text stays legible.
WIDE, HALF, SQUARE, PHONE = (8.4, 4.0), (4.4, 3.2), (4.4, 3.9), (4.4, 3.4)
TABLE_TIMES = 8


class Picture(NamedTuple):
    """A figure as data URIs."""

    usual: str
    narrow: str | None


def write_report(fit: Answers, path: Path, events: Any) -> None:
    """Write the page. A failure leaves any earlier file as it was."""
    event_spans(fit.panel, events)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"percent": _percent, "figures": _figures, "counted": count}
    template = environment.from_string(files("lfpt.report").joinpath("page.html").read_text("utf-8"))
    with replacing(path) as partial_file:
        parts = _data(fit, events) | _trust(fit) | _curves(fit, events) | _dependence(fit) | _checks(fit)
        parts |= _effects(fit, events)
        page = template.render(posterior=fit._posterior, panel=fit.panel, version=version("lfpt"), **parts)
        partial_file.write_text(page, encoding="utf-8")


def _data(fit: Answers, events: Any) -> dict[str, Any]:
    panel = fit.panel
    answers = np.bincount(panel.subject, minlength=len(panel.subjects))
    return {
        "level_counts": np.bincount(panel.level, minlength=len(panel.levels)).tolist(),
        "span": time_names(panel, np.array([panel.time.min(), panel.time.max()])),
        "n_times": len(np.unique(panel.time)),
        "answers": np.quantile(answers, [0, 0.5, 1], method="lower").tolist(),
        "raster": _picture(partial(observed.raster, panel), WIDE, converged=True),
        "shares": _picture(partial(observed.shares, panel, events=events), WIDE, converged=True),
    }


def _trust(fit: Answers) -> dict[str, Any]:
    posterior, summary = fit._posterior, fit.summary()
    return {
        "lag": verdict.lag_message(posterior, summary),
        "worst": diagnostics.worst(summary),
        "cautions": verdict.cautions(posterior),
        "misfits": failures(posterior, fit.checks()),
        "hyperparameters": verdict.headline_rows(posterior, summary),
    }


def _curves(fit: Answers, events: Any) -> dict[str, Any]:
    panel = fit.panel
    at = _table_places(fit)
    draws, shown = Curves.asked(fit._posterior, "population").sample(), panel.shown
    answered, prob = np.unique(panel.point), 1 - (1 - PROB) / len(shown)
    cycles = cycles_in_use(fit._posterior) if len(answered) > TABLE_TIMES else []
    people = trends.Drawing.of(fit, "new_subject", None, subject_lines=True, prob=PROB)
    return {
        "shown": shown,
        "table_times": time_names(panel, panel.grid[at]),
        "table": pointwise(draws[:, at], PROB),
        "answered": time_names(panel, panel.grid[answered]),
        "rhythms": {
            k: {x: swing(draws[:, answered, k], panel.grid[answered], x) for x in cycles} for k in shown
        },
        "courses": {k: Course.of(draws[:, answered, k], prob) for k in shown if len(answered) > 1},
        "population": _picture(partial(trends.curves, fit, events=events), WIDE, fit.converged),
        "stacked": _picture(partial(trends.stacked, fit, events=events), WIDE, fit.converged)
        if len(shown) > 1
        else None,
        "people": [
            _picture(partial(people.draw, levels=[level]), HALF if len(shown) > 1 else WIDE, fit.converged)
            for level in shown
        ],
    }


def _effects(fit: Answers, events: Any) -> dict[str, Any]:
    panel, found = fit.panel, []
    if panel.design is None:
        return {"contrasts": [], "groups": {}, "effects": [], "arms": None}
    for name, value, base in contrasts.usual_settings(panel.design):
        contrast = contrasts.Contrast.between(fit._posterior, {name: value}, {name: base}, "population", None)
        table = contrast.table("difference", True, False, PROB, "simultaneous")
        draw = partial(
            covariates.draw_contrast, panel=panel, table=table, measure="difference", cumulative=True
        )
        clear = (
            table[(table["lower"] > 0) | (table["upper"] < 0)].groupby("level", sort=False)["time"].agg(list)
        )
        found.append(
            {
                "a": setting_name({name: value}),
                "b": setting_name({name: base}),
                "p_none": contrast.p_none(),
                "averages": contrast.table("difference", True, True, PROB, "pointwise").to_dict("records"),
                "shown": {
                    level: time_names(panel, panel.clock.numbers(at, "time")) for level, at in clear.items()
                },
                "picture": _picture(draw, WIDE, fit.converged),
            }
        )
    names = dict.fromkeys(name for name, _, _ in contrasts.usual_settings(panel.design))
    return {
        "contrasts": found,
        "arms": next(iter(panel.design.varying_covariates), None),
        "groups": {
            name: _picture(partial(covariates.groups, fit, name, events=events), WIDE, fit.converged)
            for name in names
        },
        "effects": fit.effects().to_dict("records"),
    }


def _dependence(fit: Answers) -> dict[str, Any]:
    panel = fit.panel
    if len(panel.grid) == 1:
        return {"dependence": None}
    times = panel.times[_table_places(fit)]
    matrices = [dependence.Triangles.of(fit, source, times) for source in ("model", "data")]
    return {
        "dependence": {
            "neighbours": np.diagonal(matrices[0].values, 1),
            "latent": matrices[0].latent,
            "ends": matrices[0].values[0, -1],
            "ranges": fit.practical_range().to_dict("records")
            if range_draws(fit._posterior) is not None
            else [],
            "kernel": _picture(partial(dependence.kernel, fit), WIDE, fit.converged),
            "matrices": {each.source: _picture(each.draw, SQUARE, each.converged) for each in matrices},
        }
    }


def _checks(fit: Answers) -> dict[str, Any]:
    replicates, found = checks.SOURCES["new_subjects"](fit._posterior), {}
    for statistic in checks.STATISTICS:
        if len((check := checks.check(fit.panel, statistic, replicates, PROB)).at):
            found[statistic] = {
                "inside": int(check.inside.sum()),
                "points": len(check.at),
                "picture": _picture(
                    partial(draw_check, panel=fit.panel, statistic=statistic, check=check),
                    HALF,
                    fit.converged,
                ),
            }
    return {"checks": found, "check_rows": fit.checks().to_dict("records"), "replicates": misfit.REPLICATES}


def _table_places(fit: Answers) -> np.ndarray:
    """A few of the grid's answered times, the first and the last among them."""
    answered = np.unique(fit.panel.point)
    answered = answered if len(answered) > 1 else np.arange(len(fit.panel.grid))
    return answered[np.unique(np.linspace(0, len(answered) - 1, TABLE_TIMES).round().astype(int))]


def _picture(draw: Callable[..., Any], size: tuple[float, float], converged: bool) -> Picture:
    """Draw without a window. Text stays text, so that the browser's fonts serve labels in any script."""
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "lfpt"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(size, layout="constrained")
        ax: Axes = one_axes(figure.subplots())
        draw(ax=ax)
        # The captions say what the titles do, but for a warning.
        ax.set_title("" if converged else "NOT CONVERGED", loc="left")
        usual = _data_uri(figure)
        figure.set_size_inches(PHONE)
        return Picture(usual, _data_uri(figure) if size == WIDE else None)


def _data_uri(figure: Figure) -> str:
    figure.savefig(svg := io.BytesIO(), format="svg", dpi=160, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def _percent(share: float) -> str:
    """A whole percentage that claims no certainty."""
    return "<1%" if share < 0.005 else ">99%" if share >= 0.995 else f"{share:.0%}"


def _figures(number: float) -> str:
    """Three significant figures, with no exponent for large numbers."""
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"
