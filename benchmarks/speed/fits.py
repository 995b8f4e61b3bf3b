"""The fits that are timed, as options of `lfpt.fit`. Priors are the defaults unless they are named here."""

from collections.abc import Callable
from typing import Any

import lfpt
from benchmarks import cases
from benchmarks.diary_truths import reactive_diary
from benchmarks.studies.fits import COVARIANCE_PRIORS, MEAN_PRIORS


def _real(name: str, is_narrow: bool = False, **reading: Any) -> Callable[[], dict[str, Any]]:
    return lambda: {
        "data": cases.panel(name, **reading),
        "priors": cases.priors(*cases.PRIORS["valence"]) if is_narrow else None,
    }


FITS = {
    "valence": _real("valence"),
    "valence_narrow": _real("valence", is_narrow=True),
    "arousal_score": _real("arousal_score"),
    **{name: _real(name) for name in ("toenail", "madras", "amenorrhea", "ohio", "schizophrenia")},
    "toenail_by_arm": _real("toenail", varying="treatment"),
    "mean_study": lambda: {"data": lfpt.simulate.mean_study().rows, "priors": MEAN_PRIORS},
    "covariance_study": lambda: {"data": lfpt.simulate.covariance_study().rows, "priors": COVARIANCE_PRIORS},
    "arthritis": lambda: {"data": cases.rows("arthritis")},
    "toenail_actual": lambda: {"data": cases.panel("toenail", planned=False)},
    "ema_fried_worry": _real("ema_fried_worry"),
    "nhanes_activity": _real("nhanes_activity"),
    "ward": lambda: {"data": lfpt.simulate.ward_study()[0], "varying": "arm", "absorbing": "dead"},
    "slopes": lambda: {"data": reactive_diary(0), "covariates": "stress", "slopes": "stress"},
}
