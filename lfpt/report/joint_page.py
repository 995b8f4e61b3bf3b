"""One self-contained HTML page about a joint fit."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from lfpt._util.messages import DataError
from lfpt._util.writing import replacing
from lfpt.analysis import diagnostics, joint_verdict, verdict
from lfpt.analysis.answers import Answers
from lfpt.analysis.joint_answers import JointAnswers
from lfpt.plots import item_matrix, item_network, trends
from lfpt.plots.time_axis import event_spans
from lfpt.report import derived, sections
from lfpt.report.page import rendered
from lfpt.report.pictures import WIDE, picture

# Of more pairs or arrows than this, the page puts only the strongest in words.
MOST_TOLD = 6


def write_joint_report(joint: JointAnswers, summary: pd.DataFrame, path: Path, events: Any) -> None:
    """Write the page, given the fit's diagnostics. A failure leaves any earlier file as it was."""
    posterior, fits = joint._posterior, {name: joint[name] for name in joint.responses}
    event_spans(posterior.first.panel, events)
    with replacing(path) as partial_file:
        page = rendered(
            "joint.html",
            joint=posterior,
            panel=posterior.first.panel,
            lag=verdict.lag_message(posterior.first, summary),
            worst=diagnostics.worst(summary),
            cautions=joint_verdict.cautions(posterior),
            misfits=joint_verdict.misfits(posterior, {name: fit.checks() for name, fit in fits.items()}),
            notes=joint_verdict._pooled({name: list(fit.panel.notes) for name, fit in fits.items()}),
            associations={kind: _associations(joint, kind) for kind in ("between", "within")},
            network=_network(joint),
            items={name: _item(fit, events, joint.converged) for name, fit in fits.items()},
        )
        partial_file.write_text(page, encoding="utf-8")


def _associations(joint: JointAnswers, kind: Any) -> dict[str, Any]:
    draw, size = partial(item_matrix.associations, joint, kind), item_matrix.matrix_size(len(joint.responses))
    return _told(joint.associations(kind)) | {"picture": picture(draw, size, joint.converged)}


def _network(joint: JointAnswers) -> dict[str, Any]:
    """Or the `refusal` that says why there is none."""
    try:
        table = joint.network()
    except DataError as error:
        return {"refusal": str(error)}
    draw, size = partial(item_network.network, joint), item_network.network_size(len(joint.responses))
    return _told(table) | {"picture": picture(draw, size, joint.converged), "refusal": None}


def _told(table: pd.DataFrame) -> dict[str, Any]:
    clear = table[(table["lower"] > 0) | (table["upper"] < 0)]
    strongest = clear.sort_values("mean", key=abs, ascending=False, kind="stable").head(MOST_TOLD)
    return {
        "rows": table.to_dict("records"),
        "n_clear": len(clear),
        "strongest": strongest.to_dict("records"),
    }


def _item(fit: Answers, events: Any, converged: bool) -> dict[str, Any]:
    return derived.slopes_part(fit) | {
        "panel": fit.panel,
        "curves": picture(partial(trends.curves, fit, events=events), WIDE, converged),
        "effects": sections.effect_tables(fit) if fit.panel.design else [],
    }
