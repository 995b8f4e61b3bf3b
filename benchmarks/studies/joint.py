"""Whether a joint fit recovers the associations between subjects and within a prompt."""

from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.diary_truths import frame, prompt_times
from benchmarks.studies.diaries import recovery
from benchmarks.studies.fits import Study
from lfpt.api import joint_running
from lfpt.api.run_options import RunOptions
from lfpt.data.items import read_items
from lfpt.models.joint_specification import specify_items

STUDIES, SUBJECTS, DAYS = 40, 70, 4
SAMPLING = RunOptions(chains=1, warmup=120, draws=300, progress=False)
# Each item's thresholds, and the share of the answered prompts that skip it.
ITEMS = {"worry": ([-1.5, 1.5], 0.0), "tired": ([-2.0, 0.5], 0.1), "alone": ([0.5], 0.2)}
# For each item with each later one. The first pair's signs are opposite, and each other pair has one zero.
TRUTHS = {"between": [0.5, 0.0, -0.4], "within": [-0.3, 0.25, 0.0]}
LEVEL_SD, PROMPT_VARIANCE, LOGISTIC_VARIANCE = 1.8, 3.0, np.pi**2 / 3


def run(study: Study) -> None:
    """A row for each kind and pair."""
    study.table("recovery", recovery("three items", study.repeat("three items", STUDIES, one_study)))


def diary(seed: int) -> pd.DataFrame:
    """Items with trends of their own, and with moods that pass. A prompt in seven is skipped whole."""
    generator, times = np.random.default_rng(seed), prompt_times(DAYS)
    between, within = (np.zeros((3, 3)) for _ in TRUTHS)
    for matrix, values in zip((between, within), TRUTHS.values(), strict=True):
        matrix[np.triu_indices(3, 1)] = matrix[np.tril_indices(3, -1)] = values
    of_prompt = (PROMPT_VARIANCE + LOGISTIC_VARIANCE) * within + PROMPT_VARIANCE * np.eye(3)
    latent = generator.multivariate_normal(np.zeros(3), of_prompt, (SUBJECTS, len(times)))
    latent += LEVEL_SD * generator.multivariate_normal(np.zeros(3), between + np.eye(3), (SUBJECTS, 1))
    phases = generator.uniform(0, 2 * np.pi, (SUBJECTS, 1, 3))
    latent += 0.5 * np.sin(times[:, None] + np.arange(3)) + 0.7 * np.sin(3 * times[:, None] + phases)
    latent += generator.logistic(size=latent.shape)
    # As many in every study, so that they share a compilation.
    skipped, answers = generator.permutation(SUBJECTS * len(times)).reshape(SUBJECTS, -1) % 7 == 0, {}
    for place, (name, (thresholds, share)) in enumerate(ITEMS.items()):
        is_empty = skipped | (generator.random(skipped.shape) < share)
        answers[name] = np.where(is_empty, np.nan, np.digitize(latent[..., place], thresholds))
    return frame(times, **answers)


def one_study(seed: int) -> pd.Series:
    """Of one short chain."""
    spec = specify_items(read_items(diary(seed), list(ITEMS)))
    posterior, found = joint_running.sample(spec, replace(SAMPLING, seed=seed), None), {}
    for kind, truths in TRUTHS.items():
        for pair, values, truth in zip(spec.pairs, posterior.by_sample(kind).T, truths, strict=True):
            lower, upper = np.quantile(values, [0.025, 0.975])
            measured = {"held": lower <= truth <= upper, "error": values.mean() - truth, "sd": values.std()}
            found |= {f"{kind} {'-'.join(pair)} ({truth:g}) {what}": x for what, x in measured.items()}
    return pd.Series(found, dtype=float)
