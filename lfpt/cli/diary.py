"""A simulated mood diary whose true curve is known."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lfpt._util.quadrature import expected_expit

PEOPLE = 60
DAYS = 28
UNANSWERED = 0.2
# Each person's logit differs from the trend by a lasting part and by a part that drifts over about a week.
LASTING_VARIANCE = 0.8
DRIFTING_VARIANCE = 0.7
DRIFT_DAYS = 5.0
COLUMNS: dict[str, Any] = {"subject": "person", "time": "day", "response": "mood"}
LEVELS = ("low", "good")


class Diary(NamedTuple):
    """The rows as a study would record them, and the true share of people in a good mood on each day."""

    rows: pd.DataFrame
    truth: pd.DataFrame


def simulate_diary(seed: int) -> Diary:
    """Four weeks in which mood dips around exams on day 12, then recovers. The model is told of neither."""
    generator, day = np.random.default_rng(seed), np.arange(1, DAYS + 1)
    trend = 0.7 + 0.025 * day - 2.0 * np.exp(-(((day - 12) / 4.5) ** 2))
    covariance = LASTING_VARIANCE + DRIFTING_VARIANCE * np.exp(-np.abs(day[:, None] - day) / DRIFT_DAYS)
    logits = generator.multivariate_normal(trend, covariance, PEOPLE, method="cholesky")
    mood = np.array(LEVELS, object)[(logits > generator.logistic(size=logits.shape)).astype(int)]
    mood[generator.random(mood.shape) < UNANSWERED] = None
    people = [f"p{number:02}" for number in range(1, PEOPLE + 1)]
    rows = pd.DataFrame(
        {"person": np.repeat(people, DAYS), "day": np.tile(day, PEOPLE), "mood": mood.ravel()}
    )
    return Diary(rows, pd.DataFrame({"day": day, "probability": expected_expit(trend, np.diag(covariance))}))


def compare_with_truth(curves: pd.DataFrame, diary: Diary) -> str:
    """How close the population curve came, beside the plain share of each day's answers."""
    curve, truth = curves[curves["level"] == LEVELS[1]], diary.truth["probability"].to_numpy()
    answered = diary.rows.dropna()
    shares = (answered["mood"] == LEVELS[1]).groupby(answered["day"]).mean()
    covered = int(((curve["lower"] <= truth) & (truth <= curve["upper"])).sum())
    errors = [np.sqrt(np.mean((estimate.to_numpy() - truth) ** 2)) for estimate in (curve["mean"], shares)]
    return (
        f"Truth      inside the 95% band on {covered} of {len(truth)} days\n"
        f"Error      {errors[0]:.3f} (root mean square); each day's plain share has {errors[1]:.3f}"
    )


def draw_truth(ax: Axes, diary: Diary) -> None:
    """Add the true curve to the main figure."""
    lines = ax.plot(diary.truth["day"], diary.truth["probability"], "--", color="#D55E00", linewidth=2)
    ax.legend([ax.lines[0], *lines], ["estimate", "truth"], frameon=False, loc="lower right")
