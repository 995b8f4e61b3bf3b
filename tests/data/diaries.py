"""A small diary, and the columns that pandas makes of it."""

import numpy as np
import pandas as pd

START, HOUR = pd.Timestamp("2024-03-29"), pd.Timedelta(hours=1)


def diary(n_levels=2, n_subjects=6, days=4, seed=0):
    """Five prompts a day, three hours apart. Some have no row, and some a row with no response."""
    generator = np.random.default_rng(seed)
    subject, day, prompt = (x.ravel() for x in np.mgrid[:n_subjects, :days, :5])
    size = len(subject)
    minutes = 60 * (24 * day + 8 + 3 * prompt) + generator.integers(30, size=size)
    rows = pd.DataFrame(
        {
            "subject": subject,
            "time": START + pd.to_timedelta(minutes, "min"),
            "response": np.where(
                generator.random(size) < 0.12, np.nan, generator.integers(n_levels, size=size)
            ),
            "stress": generator.gamma(4, size=size) + subject,
            "place": generator.choice(["home", "out", "work"], size),
            "alone": generator.choice([2.0, 5.0], size),
            "sex": np.array(["f", "m"])[subject % 2],
            "age": 20.0 + subject**2,
        }
    )
    return rows[generator.random(size) > 0.08].reset_index(drop=True)


def with_gaps(rows, *names, share=0.15, seed=1):
    generator = np.random.default_rng(seed)
    return rows.assign(**{name: rows[name].mask(generator.random(len(rows)) < share) for name in names})


def mean(rows, values):
    return values.groupby(rows["subject"]).transform("mean")


def lag(rows, values, bound=None):
    gap = rows.groupby("subject")["time"].diff()
    return values.groupby(rows["subject"]).shift().where(gap <= (bound or 1.5 * gap.median()))


def earlier(rows, values, n_levels):
    centred = values - (n_levels - 1) / 2
    total, count = (x.groupby(rows["subject"]).cumsum() - x for x in (centred.fillna(0), centred.notna() * 1))
    return total / (count + 1)


def columns(panel, x=None):
    """Rows of the design in the user's units. The panel's own are indexed as the data are."""
    own = panel.design.columns
    values = (panel.x if x is None else x)[:, : len(own.names)] @ np.linalg.inv(own.to_constant) + own.centre
    return pd.DataFrame(values, panel.row if len(values) == len(panel.row) else None, own.names)


def assert_columns(found, expected, atol=1e-9):
    """Where the expected value is missing, there is no lag, and any constant will do."""
    for name, values in expected.items():
        values = pd.Series(values).loc[found.index].to_numpy(float)
        has = ~np.isnan(values)
        np.testing.assert_allclose(found[name][has], values[has], atol=atol, rtol=0, err_msg=name)
        assert has.all() or np.ptp(found[name][~has]) < 1e-9, name
