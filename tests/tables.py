"""Tiny tables, and what a panel made of them."""

import ast
import re

import pandas as pd
import pytest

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


def refusal(data, **options):
    """The message with which the data are refused."""
    with pytest.raises(lfpt.DataError) as caught:
        lfpt.read(data, **options)
    return str(caught.value)


def followed(message, option):
    """The option as a message advises it."""
    return {option: ast.literal_eval(re.search(rf'{option}=(\{{.*?\}}|\[.*?\]|".*?")', message)[1])}
