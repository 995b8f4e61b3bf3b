"""A fit in words: what was fitted, whether it converged, and what deserves a look."""

import numpy as np
import pandas as pd

from lfpt.data.messages import count
from lfpt.models.structures import NONPARAMETRIC
from lfpt.posterior import resolution
from lfpt.posterior.diagnostics import LEAST_ESS, MOST_RHAT, lagging, worst
from lfpt.posterior.record import Record

LAGGING_SHOWN = 5
# A posterior piles up at a bound if this share of it is within a quarter of its standard deviation of there.
# A flat posterior has 7% there, and an exponential one 22%.
PILE_SHARE = 0.12
# With fewer responses than this for the median subject, separate stages are thought too thin.
THIN_RESPONSES = 10


def describe(record: Record, table: pd.DataFrame) -> str:
    """The text of `print(fit)`, from a table of estimates and diagnostics."""
    panel, settings, (chains, draws) = record.panel, record.settings, record.shape
    family = "binary: the logit is that of " + repr(panel.levels[1])
    if panel.is_ordinal:
        stages = f"{len(panel.levels) - 1} {'shared ' * record.structure.is_shared}stages"
        family = f"ordinal, {stages}: a positive logit means stopping at the stage's level"
    priors = (f"{name} ~ {law:.4g}" for name, law in record.laws.items())
    kept = f", 1 in {settings.thinning} kept" if settings.thinning > 1 else ""
    lines = [
        repr(panel),
        f"Model      {family}; {_shape(record)}",
        f"Priors     {', '.join(priors)}",
        f"Sampler    {settings.sampler}, seed {settings.seed}: {count(chains, 'chain')} of "
        f"{settings.warmup:,} warm-up and {settings.iterations:,} further iterations{kept} "
        f"({count(chains * draws, 'draw')})",
    ]
    if panel.largest_shift:
        shift, loss = resolution.shift_share(record), resolution.loss(record)
        words = f"The largest shift is {shift:.1%} of the practical range. " * bool(shift)
        lines.append(f"Grid       {words}The moves cost about {loss:.4f} in log score for each response.")
    lag = lag_message(record, table)
    lines.append(f"Converged  {'NO' if lag else 'yes'} (worst: {worst(table)})")
    lines += [f"Warning    {text}" for text in ([lag] if lag else []) + cautions(record)]
    hyper = headline_rows(record, table).rename_axis(None)
    whole = "{:.0f}".format
    formats = {"r_hat": "{:.3f}".format, "ess_bulk": whole, "ess_tail": whole}
    return "\n".join([*lines, "", hyper.to_string(formatters=formats, float_format="{:.3g}".format)])


def headline_rows(record: Record, table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a summary that are no point of a curve."""
    shown = (*record.hyperparameters, "beta", "curve_sd")
    return table[[name.partition("[")[0] in shown for name in table.index]]


def _shape(record: Record) -> str:
    structure = record.structure
    if not structure.has_kernel:
        return f"comparison model glmm, with {count(structure.knots or 0, 'inner knot')}"
    kernel = f"kernel {record.kernel!r}" + f", {structure.trend} trend" * (structure.trend != "constant")
    return kernel if structure.name == NONPARAMETRIC.name else f"comparison model {structure.name}, {kernel}"


def lag_message(record: Record, table: pd.DataFrame) -> str | None:
    """Which quantities have not converged and what to do, or None if all have."""
    behind, settings = lagging(table), record.settings
    if behind.empty:
        return None
    shown = [f"{behind.index[i]} ({worst(behind.iloc[[i]])})" for i in range(min(len(behind), LAGGING_SHOWN))]
    more = f" and {len(behind) - len(shown):,} more" if len(behind) > len(shown) else ""
    if settings.sampler == "paper":
        advice = 'The paper\'s sampler mixes very slowly: use sampler="auto" for the same posterior.'
    elif settings.until_converged:
        other = "hybrid" if settings.sampler == "gibbs" else "gibbs"
        switch = f'try sampler="{other}", ' if record.structure.learns_covariance else ""
        advice = (
            f"That is the cap. Run longer with extend() or draws={4 * settings.iterations}, "
            f"{switch}merge rare levels, or narrow the priors of what lags."
        )
    else:
        advice = "Raise draws= and warmup=, or leave them out or call extend() to go on until converged."
    return (
        f"The chains have not converged after {count(settings.iterations, 'iteration')} each, so the results "
        f"are not to be trusted. R-hat must be below {MOST_RHAT} and ESS {LEAST_ESS} or more. "
        f"Lagging: {', '.join(shown)}{more}. {advice}"
    )


def cautions(record: Record) -> list[str]:
    """Warnings that convergence does not cover."""
    found = _piles(record) if "rho" in record.laws else []
    if (shift := resolution.shift_share(record)) > resolution.COARSE_SHIFT:
        found.append(
            f"The grid is coarse for these data: observations were moved by up to {shift:.0%} of the "
            "practical range, which blurs the curves. Give a finer grid=."
        )
    elif (loss := resolution.loss(record)) > resolution.MOST_LOSS:
        found.append(
            f"The grid is coarse for these data: moving observations to it costs about {loss:.3f} in log "
            f"score for each. Give a finer one, such as grid={2 * len(record.panel.grid)}."
        )
    period = resolution.shortest_period(record)
    if period and record.panel.largest_shift > resolution.COARSE_SHIFT * period:
        found.append(
            f"The grid blurs the kernel's cycle: observations were moved by up to "
            f"{record.panel.largest_shift / period:.0%} of its period. Give a finer grid=."
        )
    answers = np.median(np.unique(record.panel.subject, return_counts=True)[1])
    if record.has_stages and answers < THIN_RESPONSES:
        found.append(
            f"The data look thin for separate stages: the median subject gave {answers:g} responses. "
            'stages="shared" gives each subject one curve for all stages, and usually predicts better here.'
        )
    if divergent := int(np.sum(record.statistics.get("diverging", 0))):
        way = 'Compare with sampler="gibbs"' if record.structure.learns_covariance else "Narrow the priors"
        found.append(
            f"NUTS diverged in {count(divergent, 'stored draw')}, so it may have missed part of the "
            f"posterior. {way}."
        )
    return found


def _piles(record: Record) -> list[str]:
    rho, found, is_chosen = record.by_stage("rho"), [], "rho" in record.chosen
    for side, bound in zip(("lower", "upper"), record.laws["rho"].scipy().support(), strict=True):
        share = np.mean(np.abs(rho - bound) < rho.std(axis=1, keepdims=True) / 4, axis=1).max()
        # The default's lower bound holds a fit back only where the grid could show finer detail.
        is_tight = side == "lower" and bound > 2 * record.panel.window / len(record.panel.grid)
        if bound > 0 and share > PILE_SHARE and (is_chosen or is_tight):
            way = (
                "Widen that prior, or leave it at its default."
                if is_chosen
                else "Give a prior that is wider."
            )
            found.append(
                f"The posterior of rho piles up at its prior's {side} bound, "
                f"{bound:.4g}{record.panel.time_unit}. {way}"
            )
    return found
