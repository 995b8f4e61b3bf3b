"""The rows that a study with absorbing levels would have, were the absorbed followed like the rest."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lfpt.data.panel import Panel


def followed(panel: Panel) -> Panel:
    """The panel, with each absorbed subject's level repeated at the visits that they would have made.

    Those are not known. They are borrowed from one who was still followed then, and who has the same discrete
    covariates if anyone has. So follow-up ends as it does for the others, which is how Kaplan and Meier's
    estimate treats it. One who was absorbed between visits is first seen so at the next.
    """
    if not panel.absorbing:
        return panel
    _, firsts, counts = np.unique(panel.subject, return_index=True, return_counts=True)
    lasts, generator = firsts + counts - 1, np.random.default_rng(0)
    is_absorbed, kind = np.isin(panel.level[lasts], panel.absorbing), _kinds(panel, firsts)
    sources, times = (np.split(x, firsts[1:]) for x in (np.arange(len(panel.time)), panel.time))
    everyone, alike = list[int](), {each: list[int]() for each in kind}
    for who in np.lexsort([is_absorbed, -panel.time[lasts]]):
        if is_absorbed[who] and (donors := alike[kind[who]] or everyone):
            later, kept = times[donors[generator.integers(len(donors))]], max(counts[who] - 1, 1)
            later = later[(later >= times[who][-1]) & (later > times[who][kept - 1])]
            times[who] = np.append(times[who][:kept], later)
            sources[who] = np.append(sources[who][:kept], np.full(len(later), lasts[who]))
        everyone.append(who)
        alike[kind[who]].append(who)
    found = replace(panel._subset(np.concatenate(sources)), time=np.concatenate(times))
    design = found.design
    return replace(found, x=design.matrix(design.table, found.time)) if design and design.clocked else found


def _kinds(panel: Panel, rows: np.ndarray) -> np.ndarray:
    """A number for each of these rows, which those with the same discrete covariates share."""
    design = panel.design
    if not design or not (names := [name for name in design.groupable if design.is_discrete(name)]):
        return np.zeros(len(rows), int)
    return pd.MultiIndex.from_frame(design.table[names].iloc[rows]).factorize()[0]
