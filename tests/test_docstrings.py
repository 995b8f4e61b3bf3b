"""Every public callable documents its arguments, its result and an example, and the examples run."""

import doctest
import inspect
import re
import types
import typing
from functools import reduce

import pytest

import lfpt
from tests.test_docs import cut_short
from tests.test_public import names

CALLABLES = {
    name: reduce(getattr, name.split(".")[1:], lfpt)
    for name in (line.partition("(")[0] for line in names(lfpt, "lfpt") if "(" in line)
}
# The arguments that are free text. Any other string is one of a few choices.
TEXT = {"subject", "time", "response", "trials", "covariates", "varying", "wide", "zone", "encoding", "sheet"}
TEXT |= {
    "carry",
    "slopes",
    "item",
    "cluster",
    "kernel",
    "period",
    "covariate",
    "path",
    "checkpoint",
    "folder",
    "source",
    "cache",
}
# One after another, since each goes on from the last.
PROTOCOL = [f"lfpt.GibbsKernel.{name}" for name in ("init", "sample", "postprocess_fn")]
# An override has its parent's docstring, and so its example.
OWN = [name for name, each in CALLABLES.items() if each.__doc__ and name not in PROTOCOL]


def section(text, title):
    found = re.search(rf"^{title}:\n((?:(?:    .*)?\n)+)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


def alternatives(kind):
    return typing.get_args(kind) if typing.get_origin(kind) in (typing.Union, types.UnionType) else (kind,)


def run(each, names):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(each), names, each.__name__, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example, clear_globs=False)
    assert tried and not failed
    return example.globs


@pytest.mark.parametrize("name", CALLABLES)
def test_it_has_its_arguments_its_result_and_an_example(name):
    each, text = CALLABLES[name], inspect.getdoc(CALLABLES[name])
    entries = re.findall(r"^    ([\w*, ]+):", section(text, "Args"), re.MULTILINE)
    documented = {word.strip("* ") for entry in entries for word in entry.split(",")}
    arguments = {x.name: x for x in inspect.signature(each).parameters.values() if x.name[0] != "_"}
    arguments.pop("self", None)
    # A kernel's parameters stand under **parameters.
    assert documented == set(arguments) or (name.endswith(".correlation") and "parameters" in documented)
    assert inspect.isclass(each) or section(text, "Returns")
    assert ">>> " in section(text, "Examples")
    loose = [x.name for x in arguments.values() if str in alternatives(x.annotation)]
    assert set(loose) <= (TEXT - {"source"} if "datasets" not in name else TEXT)


@pytest.fixture(scope="module")
def started():
    """The names that the example of `Fit` leaves, with every fit cut short."""
    import jax

    with pytest.MonkeyPatch.context() as patch:
        cut_short(patch.setattr)
        yield run(lfpt.Fit, {})
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="module")
def joined(started):
    """Those that the example of `JointFit` leaves."""
    return run(lfpt.JointFit, started)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "some",
    [pytest.param([x], id=x, marks=[pytest.mark.shared] * ("datasets" in x)) for x in OWN]
    + [pytest.param(PROTOCOL, id="protocol")],
)
def test_its_example_runs(started, some, tmp_path, monkeypatch, studentlife_folder, request):
    monkeypatch.chdir(tmp_path)
    names = request.getfixturevalue("joined") if some[0].startswith("lfpt.JointFit.") else started
    reduce(lambda names, name: run(CALLABLES[name], names), some, names)
