"""A prompted diary in which stress brings worry, worry tiredness, and tiredness sadness."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from lfpt._util.messages import whole_number
from lfpt.simulate.options import seeded, share_dropped

ITEMS = ("worry", "tired", "sad")
FIRST_DAY, HOURS = pd.Timestamp("2024-03-04"), (9, 13, 17, 21)
# An item's level is the number of its thresholds that its latent response is above.
THRESHOLDS = ([0.3], [0.0], [-0.8, 0.9, 2.4])
# Stress runs from 0 to 10. These are the standard deviations of subjects' usual stress, and about it.
MIDDLE_STRESS, USUAL_STRESS_SD, PASSING_STRESS_SD = 5.0, 1.4, 1.5
# On the logit of worry.
WITHIN, BETWEEN, LAG, SLOPE_SD = 0.5, -0.6, 0.2, 0.35
# By source and then by target, the effect of one step at the prompt before.
NETWORK = np.array([[0.8, 0.9, 0.0], [0.0, 0.7, 0.6], [0.0, 0.0, 0.0]])
LEVEL_SD = 1.0
# The correlations of subjects' levels, and of the normal scores of one prompt's logistic errors.
OF_LEVELS = np.array([[1.0, 0.5, 0.6], [0.5, 1.0, 0.3], [0.6, 0.3, 1.0]])
OF_ERRORS = np.array([[1.0, -0.3, 0.4], [-0.3, 1.0, 0.0], [0.4, 0.0, 1.0]])


def stress_study(
    *, sparsity: float = 0.15, subjects: int = 60, days: int = 10, seed: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A diary with prompts at 9, 13, 17 and 21 o'clock, which ask for stress and for three items.

    Subjects worry more when they are more stressed than usual, each by a slope of their own, and after a
    stressed prompt. Yet those who are usually more stressed worry less. Worry and tiredness last to the next
    prompt, worry tires, and tiredness saddens. Nothing lasts over a night, and there is no trend.

    Args:
        sparsity: The share of the prompts that are skipped, at random. Their rows have only subject and time.
        days: How many.
        subjects, seed: As for `mean_study`.

    Returns:
        The rows, with `subject`, `time` (dates), `stress` (0 to 10), `worry` and `tired` (0 or 1) and `sad`
        (0 to 3). And the truth: a `value` by `kind`, `item` and `term`. An "effect" and the "spread" of its
        slopes are on the item's own cumulative logit, and so are smaller than `lfpt.fit_joint` has them.
        "between" and "within" are the correlations of `JointFit.associations`, with the item `term`.

    Examples:
        >>> diary, truth = lfpt.simulate.stress_study()
        >>> list(diary)
        ['subject', 'time', 'stress', 'worry', 'tired', 'sad']
    """
    generator, share = seeded(seed), share_dropped(sparsity)
    shape = whole_number("subjects", subjects, 1), whole_number("days", days, 1), len(HOURS)
    usual = generator.normal(MIDDLE_STRESS, USUAL_STRESS_SD, (subjects, 1, 1))
    stress = generator.normal(usual, PASSING_STRESS_SD, shape).round().clip(0, 10)
    logits = LEVEL_SD * _normal(generator, OF_LEVELS, (subjects, 1, 1))
    logits = logits + special.logit(special.ndtr(_normal(generator, OF_ERRORS, shape)))
    logits[..., 0] += _of_stress(stress, generator.normal(WITHIN, SLOPE_SD, usual.shape))
    answers = np.column_stack([stress.ravel(), _levels(logits).reshape(-1, len(ITEMS))])
    answers[generator.permutation(stress.size)[: round(share * stress.size)]] = np.nan
    subject, day, prompt = np.indices(shape).reshape(3, -1)
    time = FIRST_DAY + pd.to_timedelta(24 * day + np.array(HOURS)[prompt], "h")
    rows = pd.DataFrame({"subject": subject + 1, "time": time})
    return rows.join(pd.DataFrame(answers, columns=["stress", *ITEMS]).astype("Int64")), _truth()


def _normal(generator: np.random.Generator, correlation: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return generator.standard_normal((*shape, len(ITEMS))) @ np.linalg.cholesky(correlation).T


def _of_stress(stress: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Its part of the logit of worry. At a day's first prompt the subject's mean stands for the lag."""
    mean = stress.mean(axis=(1, 2), keepdims=True)
    before = np.concatenate([np.broadcast_to(mean, stress[..., :1].shape), stress[..., :-1]], axis=-1)
    return slopes * (stress - mean) + BETWEEN * (mean - MIDDLE_STRESS) + LAG * (before - MIDDLE_STRESS)


def _levels(latent: np.ndarray) -> np.ndarray:
    """Each prompt's answers in turn, from latent responses that still lack the items' lags."""
    levels, middle = np.empty(latent.shape), np.array([len(cuts) / 2 for cuts in THRESHOLDS])
    for prompt in range(len(HOURS)):
        now = latent[:, :, prompt] + ((levels[:, :, prompt - 1] - middle) @ NETWORK if prompt else 0)
        for item, cuts in enumerate(THRESHOLDS):
            levels[:, :, prompt, item] = np.digitize(now[..., item], cuts)
    return levels


def _truth() -> pd.DataFrame:
    terms = {"within(stress)": WITHIN, "between(stress)": BETWEEN, "lag(stress)": LAG}
    rows = [("effect", ITEMS[0], term, value) for term, value in terms.items()]
    rows += [("effect", ITEMS[j], f"lag({ITEMS[i]})", x) for (j, i), x in np.ndenumerate(NETWORK.T)]
    rows.append(("spread", ITEMS[0], "within(stress)", SLOPE_SD))
    # The logistic errors' correlations are those of their normal scores, to within 0.005.
    for kind, values in ("between", OF_LEVELS), ("within", OF_ERRORS):
        rows += [(kind, ITEMS[i], ITEMS[j], values[i, j]) for i, j in combinations(range(len(ITEMS)), 2)]
    return pd.DataFrame(rows, columns=["kind", "item", "term", "value"])
