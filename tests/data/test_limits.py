import numpy as np
import pytest

import lfpt
from lfpt._util import memory
from lfpt.data import table
from tests.helpers import fit_of_prior, quiet_fit, study


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": "3000", "job/memory.stat": "anon 1000", "job/step/memory.max": "max"},
        ),
        (
            "4:memory:/job",
            {"memory/job/memory.limit_in_bytes": "3000", "memory/job/memory.stat": "total_rss 1000"},
        ),
    ],
)
def test_a_containers_cap_counts(tmp_path, monkeypatch, line, files):
    for name, text in (files | {"own": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    memory.require_memory(2000, "This", "")
    with pytest.raises(lfpt.DataError, match="This needs about"):
        memory.require_memory(2001, "This", "")


def test_a_fit_that_no_machine_holds_is_refused_with_the_options_that_help():
    with pytest.raises(lfpt.DataError, match=r'GB is free.*coarser grid=.*stages="shared".*fewer chains='):
        quiet_fit(study(5, 500), grid=np.arange(4096), chains=4096)


def test_limits_are_named(monkeypatch):
    for options in {"grid": np.arange(4097)}, {"chains": 4097}:
        with pytest.raises(lfpt.DataError, match="4,096"):
            quiet_fit(study(), **options)
    monkeypatch.setattr(table, "MOST_ROWS", 48)
    with pytest.raises(lfpt.DataError, match="49 rows, and the limit is 48"):
        lfpt.read(study())


def test_an_answer_that_the_memory_does_not_hold_is_refused(monkeypatch):
    fit = fit_of_prior()
    monkeypatch.setattr(memory, "_room_in_groups", lambda: [1000])
    with pytest.raises(lfpt.DataError, match="fewer subjects="):
        fit.curve_draws("subjects")
    for group in "log_likelihood", "posterior_predictive", "prior_predictive":
        with pytest.raises(lfpt.DataError, match="GB is free"):
            fit.idata[group]["response"].to_numpy()
