"""`fit_many`: the items of one study, or many studies."""

import os
import re
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt.analysis import diagnostics
from lfpt.api import fitting, running
from lfpt.api.output import CHECKPOINT, FIT, prepare_folder
from lfpt.api.results import Fit
from lfpt.api.run_options import RunOptions
from lfpt.io.saved_file import read_posterior
from lfpt.models.kernel_choice import is_built_in
from lfpt.models.specification import Specification
from lfpt.posterior.draws import Posterior
from lfpt.runtime.checkpoint import remove_checkpoint
from lfpt.runtime.executors import as_executor, outcomes

# What some system refuses in a folder's name, what would hide it or climb out, and the sign that escapes.
UNSAFE = re.compile(r'[\x00-\x1f<>:"/\\|?*%]|^[. ]|[. ]$')
# Matplotlib's settings are those of the whole process, and a worker may have several threads.
_WRITING = threading.Lock()


class Files(NamedTuple):
    """The files in each item's folder, how to write them, and whether to replace those of another fit."""

    names: tuple[str, ...] = (FIT,)
    write: Callable[[Fit, Path], None] = lambda fit, folder: fit.save(folder / FIT)
    overwrite: bool = False


class _Done(NamedTuple):
    """An item's statistics and warnings, and its posterior unless that was saved."""

    statistics: dict[str, Any]
    warnings: list[Warning]
    posterior: Posterior | None


class Fits(Mapping[Any, Fit]):
    """The result of `lfpt.fit_many`: each finished `Fit` by its name. Saved ones are loaded on first use.

    Attributes:
        errors: The exception of each item that failed, by name.
        table: For every item: whether it `converged`, its worst `r_hat`, its least `ess`, and any `error`.
    """

    def __init__(
        self,
        fits: dict[Any, Fit | Callable[[], Posterior]],
        errors: dict[Any, Exception],
        table: pd.DataFrame,
    ) -> None:
        self._fits, self.errors, self.table = fits, errors, table

    def __getitem__(self, name: Any) -> Fit:
        if name in self.errors:
            raise KeyError(f"{name!r} was not fitted. {_words(self.errors[name])}")
        if not isinstance(found := self._fits[name], Fit):
            found = self._fits[name] = Fit(found())
        return found

    def __contains__(self, name: object) -> bool:
        return name in self._fits

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        formats = {"r_hat": "{:.3f}".format, "ess": "{:.0f}".format}
        table = self.table.drop(columns="error").to_string(formatters=formats, na_rep="failed")
        return "\n".join([table, *(f"{name}: {_words(error)}" for name, error in self.errors.items())])


def fit_many(
    data: Any,
    responses: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    *,
    executor: Any = None,
    folder: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Fits:
    """Fit several responses of one study, or several studies. Each fit is what `lfpt.fit` would give.

    Args:
        data: What `lfpt.fit` takes or, without `responses`, a list of such data sets or a mapping from names.
        responses: The columns to fit. A mapping gives each some options of its own, such as `levels`.
        executor: Any `concurrent.futures` executor, or a Dask client. By default the fits run here, in turn.
        folder: Where each item keeps a checkpoint, and then its `fit.nc`, in a folder named after it.
            The same call skips what is done and resumes the rest. Workers must see this folder too.
        **options: As for `lfpt.fit`, but for `checkpoint`.

    Returns:
        The fits by name. An item that fails is named in a warning and in `errors`, and the others finish.

    Examples:
        >>> list(lfpt.fit_many(rows.assign(worse=1 - rows["response"]), ["response", "worse"]))
        ['response', 'worse']
    """
    return fit_items(
        items_of(data, responses, options), executor, folder, options.get("progress", True), Files()
    )


def fit_items(
    items: Mapping[Any, tuple[Any, dict[str, Any]]], executor: Any, folder: Any, progress: bool, files: Files
) -> Fits:
    """Fit each item's data with its options."""
    pool, places = as_executor(executor), _places(items, folder)
    ready, errors = _prepared(items, pool)
    if folder is not None:
        prepare_folder(Path(folder).expanduser(), (), False)
    names, done = list(ready), {}
    tasks = [partial(_fit_item, ready[name][0], ready[name][1], places.get(name), files) for name in names]
    for place, outcome in outcomes(tasks, pool, progress):
        name = names[place]
        if isinstance(outcome, Exception):
            errors[name] = outcome
        elif outcome.posterior is None and not (places[name] / FIT).is_file():
            errors[name] = DataError(
                f"A worker wrote '{places[name]}', which is not here. Name a folder that all see."
            )
        else:
            done[name] = outcome

    fits, rows = dict[Any, Any](), []
    for name in items:
        if name in errors:
            warnings.warn(f"{name!r} was not fitted. {_words(errors[name])}", stacklevel=3)
            rows.append({"converged": False, "error": _words(errors[name])})
            continue
        statistics, found, posterior = done[name]
        for warning in found:
            warnings.warn(f"{name!r}: {warning}", type(warning), stacklevel=3)
        fits[name] = Fit(posterior) if posterior else partial(_load, places[name], ready[name][0])
        rows.append(statistics | {"error": ""})
    index = pd.Index(list(items), name="item", tupleize_cols=False)
    table = pd.DataFrame(rows, index, ["converged", "r_hat", "ess", "error"])
    return Fits(fits, {name: errors[name] for name in items if name in errors}, table)


def items_of(data: Any, responses: Any, options: dict[str, Any]) -> dict[Any, tuple[Any, dict[str, Any]]]:
    """Each item's data and options, by its name."""
    is_many = isinstance(data, Mapping | list | tuple)
    if is_many == (responses is not None) or (not is_many and "response" in options):
        raise DataError('Give one data set with responses=["a", "b"], or else several in a list or by name.')
    if is_many:
        named = data.items() if isinstance(data, Mapping) else enumerate(data)
        items = {name: (each, options) for name, each in named}
    else:
        names = list(responses) if pd.api.types.is_list_like(responses) else [responses]
        own = responses if isinstance(responses, Mapping) else {name: {} for name in names}
        if len(own) < len(names) or not all(isinstance(each, Mapping) for each in own.values()):
            raise DataError(
                'responses= names each column once, or maps each to options, as in {"a": {"levels": ...}}.'
            )
        items = {name: (data, options | {**each, "response": name}) for name, each in own.items()}
    if not items:
        raise DataError("There is nothing to fit: name one response or data set at least.")
    for _, each in items.values():
        fitting.split_options("fit_many", each)
    return items


def _places(names: Any, folder: Any) -> dict[Any, Path]:
    """Each item's own folder, by its whole path, since a worker has a working folder of its own."""
    if folder is None:
        return {}
    if not isinstance(folder, str | os.PathLike) or folder == "":
        raise DataError(f"folder= must be the path of a folder; got {folder!r}.")
    safe = {name: UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", str(name)) or "%" for name in names}
    uses = Counter(each.casefold() for each in safe.values())
    if alike := [name for name, each in safe.items() if uses[each.casefold()] > 1]:
        raise DataError(f"The items {listing(alike)} would share a folder on some systems. Rename them.")
    return {name: Path(folder).expanduser().absolute() / each for name, each in safe.items()}


def _prepared(items: Mapping[Any, Any], pool: Any) -> tuple[dict[Any, Any], dict[Any, Exception]]:
    """Read every item first. A fault that all share is the call's, and is raised."""
    ready, errors = {}, dict[Any, Exception]()
    for name, (data, options) in items.items():
        modelling, settings = fitting.split_options("fit_many", options)
        try:
            ready[name] = fitting.prepare(data, **modelling), RunOptions(**settings).for_executor(pool)
        except DataError as error:
            errors[name] = error
    if not ready and len({*map(str, errors.values())}) == 1:
        raise next(iter(errors.values()))
    return ready, errors


def _fit_item(spec: Specification, how: RunOptions, place: Path | None, files: Files) -> _Done:
    fit = Fit(running.sample(spec, how)) if place is None else _saved_fit(spec, how, place, files)
    found = fitting.warnings_of(fit, fit._posterior.is_former and spec.former is not None)
    return _Done(diagnostics.extremes(fit._diagnostics), found, None if place else fit._posterior)


def _saved_fit(spec: Specification, how: RunOptions, place: Path, files: Files) -> Fit:
    """An item is done once its files are there and its checkpoint is gone."""
    posterior, kept = None, place / CHECKPOINT
    prepare_folder(place, files.names, overwrite=True)
    if (place / FIT).exists() and not kept.exists():
        with suppress(*[DataError] * files.overwrite):
            posterior = _load(place, spec)
        if posterior and posterior.is_former and spec.former and not files.overwrite:
            spec = spec.former
        if posterior and not running.is_run_of(posterior, spec, how):
            if not files.overwrite:
                raise DataError(
                    f"'{place}' holds a fit of other data or options. Delete it, or name another folder."
                )
            posterior = None
    if posterior and all((place / name).exists() for name in files.names):
        return Fit(posterior)
    fit = Fit(posterior or running.sample_over(spec, how, kept, files.overwrite))
    with _WRITING:
        files.write(fit, place)
    remove_checkpoint(kept)
    return fit


def _load(place: Path, spec: Specification) -> Posterior:
    return read_posterior(place / FIT, None if is_built_in(spec.kernel) else spec.kernel)


def _words(error: Exception) -> str:
    return str(error) if isinstance(error, DataError) else f"{type(error).__name__}: {error}"
