"""Diaries and cohorts with known effects. None is drawn from lfpt's model."""

import numpy as np
import pandas as pd
from scipy.special import expit

# The hours of a day's prompts.
PROMPTS = np.array([9.0, 12.0, 15.0, 18.0])


def frame(times: np.ndarray, **tables: np.ndarray) -> pd.DataFrame:
    """Rows from tables of subjects by times, or of subjects alone."""
    shape = np.broadcast_shapes(*(x.shape for x in tables.values()))
    tables = {"subject": np.arange(shape[0])[:, None], "time": times} | tables
    return pd.DataFrame({name: np.broadcast_to(x, shape).ravel() for name, x in tables.items()})


def prompt_times(days: int) -> np.ndarray:
    """In days."""
    return (np.arange(days)[:, None] + PROMPTS / 24).ravel()


def stress_diary(seed: int, subjects: int = 60, days: int = 5) -> pd.DataFrame:
    """Stress has the effects 0.8 within people, -0.8 between them and 0.5 at the next prompt.

    One prompt in seven is skipped, and its stress acts on the next all the same. A night ends that.
    """
    generator, times = np.random.default_rng(seed), prompt_times(days)
    stress = 3 + generator.normal(size=(subjects, 1)) + generator.normal(size=(subjects, len(times)))
    skipped = generator.random(stress.shape) < 1 / 7
    usual = np.mean(stress, axis=1, keepdims=True, where=~skipped)
    before = np.where(np.arange(len(times)) % len(PROMPTS), np.roll(stress - usual, 1, axis=1), 0)
    logits = 0.8 * (stress - usual) - 0.8 * (usual - 3) + 0.5 * before + 0.4 * np.sin(times)
    response = generator.logistic(size=stress.shape) < logits + generator.normal(size=(subjects, 1))
    return frame(
        times, stress=np.where(skipped, np.nan, stress), response=np.where(skipped, np.nan, response)
    )


def chain(
    seed: int, subjects: int, times: np.ndarray, lag: float, mood_sd: float = 0.0, skipped: float = 0.0
) -> pd.DataFrame:
    """Each yes adds `lag` to the next logit. It has run for long before the first row, and runs at night.

    People differ steadily, and by a mood that loses a tenth of itself at each step.
    """
    generator, gap = np.random.default_rng(seed), np.diff(times).min()
    steps = 20 + np.round((times - times[0]) / gap).astype(int)
    level = -0.3 - lag / 2 + 1.2 * generator.normal(size=subjects)
    mood, last, found = mood_sd * generator.normal(size=subjects), np.zeros(subjects), []
    for _ in range(steps[-1] + 1):
        mood = 0.9 * mood + mood_sd * np.sqrt(1 - 0.9**2) * generator.normal(size=subjects)
        found.append(last := 1.0 * (generator.logistic(size=subjects) < level + mood + lag * last))
    response = np.stack(found, axis=1)[:, steps]
    return frame(times, response=np.where(generator.random(response.shape) < skipped, np.nan, response))


def reactive_diary(seed: int, subjects: int = 60, days: int = 20, levels: int = 2) -> pd.DataFrame:
    """Effects of stress have a mean of 0.6, a spread of 0.7 and a correlation of 0.4 with the level."""
    generator, times = np.random.default_rng(seed), np.arange(days, dtype=float)
    level, own = generator.normal(size=(2, subjects, 1))
    slope = 0.6 + 0.7 * (0.4 * level + np.sqrt(1 - 0.4**2) * own)
    stress = generator.normal(size=(subjects, days))
    latent = 1.2 * level + slope * stress + 0.4 * np.sin(times / 3) + generator.logistic(size=stress.shape)
    return frame(
        times, stress=stress, response=np.digitize(latent, 1.5 * (np.arange(1, levels) - levels / 2))
    )


COHORT_TIMES = np.arange(5.0)
COHORT_EFFECTS = {"age": 0.6, "smoker[T.yes]": 0.8, "bmi": -0.5, "sleep": 0.7, "job[T.shift]": -0.6}


def _cohort(generator: np.random.Generator, subjects: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The covariates, which go together, and the logits."""
    shape = subjects, len(COHORT_TIMES)
    age, level, habit, kind = generator.normal(size=(4, subjects, 1))
    smoker = generator.logistic(size=age.shape) < 0.5 * age - 0.3
    bmi = 0.4 * age + generator.normal(size=age.shape)
    sleep = 0.3 * age + 0.6 * habit + 0.1 * COHORT_TIMES + 0.8 * generator.normal(size=shape)
    shift = generator.logistic(size=shape) < kind - 0.4
    columns = dict(zip(COHORT_EFFECTS, (age, smoker, bmi, sleep, shift), strict=True))
    logits = sum(COHORT_EFFECTS[name] * x for name, x in columns.items()) + level + 0.2 * COHORT_TIMES - 0.8
    words = {"smoker": np.where(smoker, "yes", "no"), "job": np.where(shift, "shift", "day")}
    return {"age": age, "bmi": bmi, "sleep": sleep} | {k: x.astype(object) for k, x in words.items()}, logits


def cohort(seed: int, subjects: int = 250, complete: bool = False) -> pd.DataFrame:
    """A number and a factor at baseline, and two that change.

    Each loses one cell in six, so that all studies share a compilation. Older people's cells are nine times
    as likely as others to go where the response is a yes: at baseline, the first response.
    """
    generator = np.random.default_rng(seed)
    tables, logits = _cohort(generator, subjects)
    response = generator.logistic(size=logits.shape) < logits
    weights = 1 + 8 * response * (tables["age"] > 0)
    for name in () if complete else ("smoker", "bmi", "sleep", "job"):
        urges = generator.exponential(size=tables[name].shape) / weights[:, : tables[name].shape[1]]
        lost = urges < np.sort(urges, axis=None)[urges.size // 6]
        tables[name] = np.where(lost, np.nan, tables[name])
    return frame(COHORT_TIMES, **tables, response=1 * response)


def cohort_curve(seed: int, subjects: int = 250) -> np.ndarray:
    """The chance of a yes at each time, for people with that cohort's covariates and any level."""
    generator = np.random.default_rng(seed)
    level = generator.normal(size=(4, subjects, 1))[1]
    logits = _cohort(np.random.default_rng(seed), subjects)[1] - level
    points, weights = np.polynomial.hermite_e.hermegauss(30)
    return np.mean(expit(logits[..., None] + points) @ weights / weights.sum(), axis=0)
