"""`fit_joint` and `JointFit`: several items of one diary, fitted together."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from lfpt._util.arviz_versions import container
from lfpt._util.messages import DataError, listing
from lfpt.analysis import diagnostics, joint_prediction, joint_verdict, verdict
from lfpt.analysis.associations import Association, association_table, network_table
from lfpt.analysis.intervals import tail_quantiles
from lfpt.analysis.misfit import MisfitWarning
from lfpt.api import joint_running, running
from lfpt.api.driving import keeping_draws
from lfpt.api.results import Fit
from lfpt.api.run_options import RunOptions
from lfpt.data.cells import folded
from lfpt.data.items import read_items
from lfpt.inference.joint.samplers import JointSamplerName
from lfpt.io.saved_joint import joint_groups, read_joint, write_joint
from lfpt.models.joint_specification import JointSpecification, specify_items
from lfpt.models.priors import Priors, chosen_priors
from lfpt.posterior.joint_draws import JointPosterior
from lfpt.report.joint_page import write_joint_report

# The options of `fit` that a joint fit lacks, each with its reason.
ONE_MODEL = "each item has the default model with a cumulative logit"
REFUSED = {
    **dict.fromkeys(("family", "stages", "trend", "model", "knots", "kernel"), ONE_MODEL),
    "response": "name the items' columns in responses=",
    "absorbing": "it has no hazard. Fit an item with such a level by lfpt.fit",
    "trials": "each row has one answer to each item",
    "wide": "it needs a row for each prompt, and a column for each item",
    "shards": "each chain runs on one device",
}


def fit_joint(
    data: Any,
    responses: Sequence[str],
    *,
    subject: str | Sequence[str] = "subject",
    time: str = "time",
    levels: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
    missing: Any = None,
    where: Mapping[str, Any] | None = None,
    blank: Mapping[str, Any] | None = None,
    carry: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    varying: str | Sequence[str] | None = None,
    slopes: str | Sequence[str] | None = None,
    missing_covariates: Literal["refuse", "drop"] = "refuse",
    cluster: str | Sequence[str] | None = None,
    priors: Priors | None = None,
    grid: int | Sequence[Any] | None = None,
    visits: Mapping[Any, Any] | Sequence[Any] | None = None,
    origin: Literal["subject"] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    zone: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    sampler: JointSamplerName = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    **refused: Any,
) -> "JointFit":
    """Fit several yes/no or ordered items that were asked together.

    Each item has a cumulative logit, with its own curves, thresholds and effects. A subject's levels of the
    items are correlated, and the answers at one prompt share normal factors. Items may differ in their
    levels, and in which rows they are missing from.

    Args:
        data: A file's path, or a pandas or polars frame, with a row for each prompt.
        responses: The items' columns, two or more.
        levels: The labels of all the items, lowest first; or those of some, by name.
        covariates: As for `lfpt.fit`. Each item has its own effects. Lags of the items, as in
            "lag(worry) + lag(tired)", give `JointFit.network`.
        missing_covariates: "refuse" or "drop". A joint fit imputes none.
        sampler: "gibbs", "hybrid", "nuts", or "auto", which goes by the data's shape.
        subject, time, missing, where, blank, carry, varying, slopes, cluster, priors: As for `lfpt.fit`.
        grid, visits, origin, date_order, zone, encoding, decimal, sheet: As for `lfpt.fit`.
        chains, warmup, draws, seed, progress, checkpoint, devices: As for `lfpt.fit`.
        **refused: The other options of `lfpt.fit`, each of which is refused with its reason.

    Returns:
        The fit. After Ctrl-C past warm-up it is the fit so far, with a warning.

    Raises:
        DataError: If the data or an option cannot be used as given, or the memory would not suffice.
        SamplingError: If a chain reaches a value that is not finite.

    Warns:
        ConvergenceWarning: If the chains have not converged. The fit is returned all the same.
        MisfitWarning: Likewise, if an item fails one of `Fit.checks`.

    Examples:
        >>> diary, truth = lfpt.simulate.stress_study(subjects=10, days=2)
        >>> joint = lfpt.fit_joint(diary, ["worry", "tired"], covariates="lag(worry) + lag(tired)")
    """
    options = {name: x for name, x in locals().items() if name not in ("priors", "checkpoint", "refused")}
    _refuse(refused, missing_covariates)
    names = "sampler", "chains", "warmup", "draws", "seed", "progress", "devices"
    how = RunOptions(**{name: options.pop(name) for name in names})
    spec = _specified(read_items(**options), priors)
    result = JointFit(keeping_draws(lambda: joint_running.sample(spec, how, checkpoint)))
    cautions = map(UserWarning, joint_verdict.cautions(result._posterior))
    for warning in *cautions, *result._lag_warnings(), *result._misfit_warnings():
        warnings.warn(warning, stacklevel=2)
    return result


def load_joint(path: Path) -> "JointFit":
    """What `lfpt.load` gives for a joint fit's file."""
    result = JointFit(read_joint(path))
    for warning in result._lag_warnings():
        warnings.warn(warning, stacklevel=3)
    return result


class JointFit:
    """Several items, from `lfpt.fit_joint` or `lfpt.load`. Print it to see whether to trust it.

    `joint[name]` is one item's `Fit`, which answers with the other items unknown. Its logits and effects are
    those given the prompt's factors, so they are larger than those of the item fitted alone, and its
    probabilities are not. It cannot be extended or refitted by itself.

    Examples:
        The other examples of this class go on from this one.

        >>> diary, truth = lfpt.simulate.stress_study(subjects=10, days=2)
        >>> joint = lfpt.fit_joint(diary, ["worry", "tired"], covariates="lag(worry) + lag(tired)")
        >>> list(joint["tired"].curves())
        ['time', 'level', 'mean', 'lower', 'upper']
    """

    def __init__(self, posterior: JointPosterior) -> None:
        self._posterior = posterior

    def __getitem__(self, item: str) -> Fit:
        return self._fits[self._named(item)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.responses)

    @property
    def responses(self) -> list[str]:
        """The items' names."""
        return list(self._posterior.items)

    @property
    def converged(self) -> bool:
        """Whether R-hat is below 1.01 and bulk and tail ESS are 400 or more, on every row of `summary()`."""
        return diagnostics.lagging(self._diagnostics).empty

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ. An item's variables and dimensions are named as in "worry: mu".

        Each item's own `Fit.idata` has its likelihood and its predictive groups.
        """
        return container(joint_groups(self._posterior))

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Estimates, equal-tailed intervals, R-hat and ESS of the associations and of each item.

        Args:
            prob: The probability inside the intervals.

        Returns:
            The frame of `Fit.summary`, with rows such as "between[worry, tired]" and "worry: rho".

        Examples:
            >>> worst = joint.summary()["r_hat"].max()
        """
        posterior, tails = self._posterior, tail_quantiles(prob)
        own = {name: diagnostics.summarise(x.draws, x, tails) for name, x in posterior.items.items()}
        shared = diagnostics.summarise(posterior.shared, posterior.shared_part, tails)
        return pd.concat([joint_verdict.stacked(shared, own), self._diagnostics], axis=1)

    def associations(self, kind: Association = "between", *, prob: float = 0.95) -> pd.DataFrame:
        """The correlation of each pair of items, given the covariates. Positive means high levels together.

        Args:
            kind: "between" is that of the subjects' levels, within any clusters. "within" is that of a
                prompt's own parts of the latent responses, the logistic error's variance included.
            prob: The probability inside the intervals.

        Returns:
            A row for each pair: `item1`, `item2`, `mean`, `lower` and `upper`.

        Examples:
            >>> list(joint.associations("within"))
            ['item1', 'item2', 'mean', 'lower', 'upper']
        """
        return association_table(self._posterior, kind, prob)

    def network(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The effect of each item at one prompt on each item's logit at the next.

        It is that of one step up the source's scale, from the covariates' `lag(ITEM)`. For an ordinal
        `lag(response)`, which is a factor, it is the slope of a line through the levels' effects.

        Args:
            prob: The probability inside the intervals.

        Returns:
            A row for each lag in each item: `source`, `target`, `mean`, `lower`, `upper` and `p_positive`.

        Examples:
            >>> joint.network()["target"].tolist()
            ['worry', 'tired', 'worry', 'tired']
        """
        return network_table(self._posterior, prob)

    def predict(self, rows: Any, item: str, *, prob: float | None = None) -> pd.DataFrame:
        """Each level's probability of one item for each row, given the other items that the row holds.

        Each row is taken by itself, and its own answer to `item` is never read, but as a later row's lag.

        Args:
            rows: As for `Fit.predict`, with columns for any of the items. Cells may be empty.
            item: The one to predict.
            prob: Adds the interval of that subject's probability at that prompt.

        Returns:
            The frame of `Fit.predict`.

        Examples:
            >>> joint.predict(diary.head(3), "tired").shape
            (3, 2)
        """
        return joint_prediction.predict(self._posterior, rows, self._named(item), prob)

    def report(self, path: str | os.PathLike[str], *, events: Any = None) -> None:
        """Write one self-contained HTML page, in plain words: the associations, any network, and each item.

        Args:
            path, events: As for `Fit.report`.

        Returns:
            None.

        Examples:
            >>> joint.report("report.html")
        """
        write_joint_report(self, self._diagnostics, Path(path).expanduser(), events)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `lfpt.load` opens.

        Args:
            path: The file, which replaces any of that name.

        Returns:
            None.

        Examples:
            >>> joint.save("joint.nc")
        """
        write_joint(self._posterior, Path(path).expanduser())

    def extend(
        self,
        draws: int | None = None,
        *,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        devices: Sequence[Any] | None = None,
    ) -> "JointFit":
        """Draw more, in place. An item's `Fit` that was taken out before keeps the earlier draws.

        Args:
            draws, progress, checkpoint, devices: As for `Fit.extend`.

        Returns:
            This fit.

        Examples:
            >>> joint.extend(100) is joint
            True
        """
        options = {"progress": progress, "devices": devices}
        posterior = keeping_draws(
            lambda: joint_running.extended(self._posterior, draws, checkpoint, **options)
        )
        vars(self).clear()  # Of what was computed from the earlier draws.
        self._posterior = posterior
        for warning in *self._lag_warnings(), *self._misfit_warnings():
            warnings.warn(warning, stacklevel=2)
        return self

    def __repr__(self) -> str:
        return joint_verdict.describe(self._posterior, self._diagnostics, self._failures)

    @cached_property
    def _fits(self) -> dict[str, Fit]:
        return {name: Fit(each) for name, each in self._posterior.items.items()}

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        shared = diagnostics.diagnose(self._posterior.shared, self._posterior.shared_part)
        return joint_verdict.stacked(shared, {name: x._diagnostics for name, x in self._fits.items()})

    @property
    def _failures(self) -> list[str]:
        return joint_verdict.misfits(self._posterior, {name: x._checks for name, x in self._fits.items()})

    def _named(self, item: Any) -> str:
        found = [name for name in self.responses if folded(name) == folded(str(item))]
        if item not in self.responses and len(found) != 1:
            raise DataError(f"There is no item {item!r}. The items are {listing(self.responses, most=30)}.")
        return item if item in self.responses else found[0]

    def _lag_warnings(self) -> list[Warning]:
        message = verdict.lag_message(self._posterior.first, self._diagnostics)
        return [running.ConvergenceWarning(message)] if message else []

    def _misfit_warnings(self) -> list[Warning]:
        message = ["The model does not reproduce the data.", *self._failures, "See each item's checks()."]
        return [MisfitWarning(" ".join(message))] if self._failures else []


def _refuse(options: Mapping[str, Any], missing_covariates: Any) -> None:
    if unknown := [name for name in options if name not in REFUSED]:
        raise DataError(f"fit_joint has no option {listing(unknown)}.")
    for name, value in options.items():
        if (
            value is not None
            and not (name == "family" and value == "cumulative")
            and (name, value) != ("shards", 1)
        ):
            raise DataError(f"fit_joint takes no {name}=: {REFUSED[name]}.")
    if missing_covariates == "impute":
        raise DataError(
            'fit_joint takes no missing_covariates="impute". Give "drop", or fit each item by lfpt.fit.'
        )


def _specified(panels: Any, priors: Priors | None) -> JointSpecification:
    """With a warning of any prior that is not used."""
    spec = specify_items(panels, priors)
    used = {name for each in spec.items.values() for name in each.priors}
    if unused := [name for name in chosen_priors(priors or Priors()) if name not in used]:
        warnings.warn(f"The joint model has no use for a prior on {listing(unused)}.", stacklevel=3)
    return spec
