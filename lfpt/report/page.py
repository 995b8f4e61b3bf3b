"""One self-contained HTML page about a fit. Its words are in `templates/`, a file to a section."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2

from lfpt._util.messages import count
from lfpt._util.writing import replacing
from lfpt.analysis.answers import Answers
from lfpt.plots.time_axis import event_spans
from lfpt.report import derived, sections
from lfpt.report.comparisons import Trial
from lfpt.report.trial import trial_part


def write_report(fit: Answers, path: Path, events: Any, trial: Trial | None) -> None:
    """Write the page. A failure leaves any earlier file as it was."""
    event_spans(fit.panel, events)
    with replacing(path) as partial_file:
        parts = sections.data_part(fit, events) | sections.trust_part(fit) | sections.curves_part(fit, events)
        parts |= sections.dependence_part(fit) | sections.checks_part(fit) | trial_part(fit, trial, events)
        parts |= sections.effects_part(fit, events, trial)
        parts |= sections.absorbing_part(fit) | sections.clusters_part(fit)
        parts |= derived.derived_part(fit) | derived.slopes_part(fit) | derived.missing_part(fit)
        page = rendered("page.html", posterior=fit._posterior, panel=fit.panel, **parts)
        partial_file.write_text(page, encoding="utf-8")


def rendered(template: str, **parts: Any) -> str:
    """A template filled in, with all text escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lfpt.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"percent": _percent, "figures": _figures, "counted": count}
    return environment.get_template(template).render(version=version("lfpt"), **parts)


def _percent(share: float) -> str:
    """A whole percentage that claims no certainty."""
    return "<1%" if share < 0.005 else ">99%" if share >= 0.995 else f"{share:.0%}"


def _figures(number: float) -> str:
    """Three significant figures, with no exponent for large numbers."""
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"
