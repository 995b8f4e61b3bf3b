"""Tiny tables, and what a panel made of them."""

import pandas as pd

import lfpt

HEADER = "subject,time,response\n"


def observations(panel):
    return list(
        zip(panel.subjects[panel.subject], panel.time, [panel.levels[k] for k in panel.level], strict=True)
    )


def responses(values, **options):
    return lfpt.read(pd.DataFrame({"subject": 1, "time": range(len(values)), "response": values}), **options)


def timed(times, **options):
    """One subject's rows at these times."""
    rows = pd.DataFrame({"subject": 1, "time": times, "response": 1})
    return lfpt.read(rows, levels=[0, 1], **options)


def by_row(panel):
    """Each row's time, as the user sees it."""
    return list(panel.clock.labels(panel.time[panel.row.argsort()]))
