"""A fit in words: what was fitted, whether it converged, and what deserves a look."""

from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import count
from lfpt.analysis import resolution
from lfpt.analysis.diagnostics import LEAST_ESS, MOST_RHAT, headline, lagging, worst
from lfpt.analysis.misfit_advice import failures
from lfpt.inference.samplers import other_sweep
from lfpt.posterior.draws import Posterior

LAGGING_SHOWN = 5
# A posterior piles up at a bound if this share of it is within a quarter of its standard deviation of there.
# A flat posterior has 7% there, and an exponential one 22%.
PILE_SHARE = 0.12
# The hybrid sampler rejects a broken trajectory whole. Up to one in twenty breaks in fits that match the
# reference posteriors, so it is warned of only above this share, in each process.
HYBRID_DIVERGENCES = 0.1


def describe(posterior: Posterior, table: pd.DataFrame, checks: pd.DataFrame | None) -> str:
    """The text of `print(fit)`, from a table of estimates and diagnostics, and any checks."""
    panel, settings, (chains, draws) = posterior.panel, posterior.settings, posterior.shape
    priors = (f"{name} ~ {prior:.4g}" for name, prior in posterior.priors.items())
    kept = f", 1 in {settings.thinning} kept" if settings.thinning > 1 else ""
    diverging = posterior.statistics.get("diverging")
    diverged = "" if diverging is None else f", {int(diverging.sum()):,} diverged"
    lines = [
        repr(panel),
        f"Model      {posterior.model.summary(panel)}",
        f"Priors     {', '.join(priors)}",
        f"Sampler    {settings.sampler}, seed {settings.seed}: {count(chains, 'chain')} of "
        f"{settings.warmup:,} warm-up and {settings.iterations:,} further iterations{kept} "
        f"({count(chains * draws, 'draw')}{diverged})",
    ]
    if panel.largest_shift and posterior.has_curves:
        shift, loss = resolution.shift_share(posterior), resolution.loss(posterior)
        words = f"The largest shift is {shift:.1%} of the practical range. " * bool(shift)
        lines.append(f"Grid       {words}The moves cost about {loss:.4f} in log score for each response.")
    lag = lag_message(posterior, table)
    lines.append(f"Converged  {'NO' if lag else 'yes'} (worst: {worst(table)})")
    if checks is None:
        lines.append("Checks     not run: they need the fit's own kernel")
    else:
        failed = failures(posterior, checks)
        lines.append(f"Checks     {f'{len(failed)} of {len(checks)} FAILED' if failed else 'passed'}")
        lines += [f"Misfit     {text}" for text in failed]
    lines += [f"Warning    {text}" for text in ([lag] if lag else []) + cautions(posterior)]
    hyper = headline_rows(posterior, table).rename_axis(None)
    whole = "{:.0f}".format
    formats = {"r_hat": "{:.3f}".format, "ess_bulk": whole, "ess_tail": whole}
    return "\n".join([*lines, "", hyper.to_string(formatters=formats, float_format="{:.3g}".format)])


def headline_rows(posterior: Posterior, table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a summary that are no point of a curve."""
    shown = headline(posterior)
    return table[[name.partition("[")[0] in shown for name in table.index]]


def lag_message(posterior: Posterior, table: pd.DataFrame) -> str | None:
    """Which quantities have not converged and what to do, or None if all have."""
    behind, settings = lagging(table), posterior.settings
    if behind.empty:
        return None
    shown = [f"{behind.index[i]} ({worst(behind.iloc[[i]])})" for i in range(min(len(behind), LAGGING_SHOWN))]
    more = f" and {len(behind) - len(shown):,} more" if len(behind) > len(shown) else ""
    if settings.sampler == "paper":
        advice = 'The paper\'s sampler mixes very slowly: use sampler="auto" for the same posterior.'
    elif settings.until_converged:
        switch = f'try sampler="{other}", ' if (other := other_sweep(settings.sampler, posterior)) else ""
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


def cautions(posterior: Posterior) -> list[str]:
    """Warnings that convergence does not cover."""
    found = _piles(posterior) if "rho" in posterior.priors else []
    if (shift := resolution.shift_share(posterior)) > resolution.COARSE_SHIFT:
        found.append(
            f"The grid is coarse for these data: observations were moved by up to {shift:.0%} of the "
            "practical range, which blurs the curves. Give a finer grid=."
        )
    elif (loss := resolution.loss(posterior)) > resolution.MOST_LOSS:
        # A number gives an even grid, which may be the coarser if this one follows the bunches of times.
        gaps = np.diff(posterior.panel.grid)
        finer = 2 * len(posterior.panel.grid) if np.allclose(gaps, gaps[0]) else "[...] with more times"
        found.append(
            f"The grid is coarse for these data: moving observations to it costs about {loss:.3f} in log "
            f"score for each. Give a finer one, such as grid={finer}."
        )
    period = resolution.shortest_period(posterior)
    if period and posterior.panel.largest_shift > resolution.COARSE_SHIFT * period:
        found.append(
            f"The grid blurs the kernel's cycle: observations were moved by up to "
            f"{posterior.panel.largest_shift / period:.0%} of its period. Give a finer grid=."
        )
    found += posterior.family.cautions(posterior.panel._living)
    return found + _divergences(posterior)


def _divergences(posterior: Posterior) -> list[str]:
    sampler, diverging = posterior.settings.sampler, posterior.statistics.get("diverging", np.zeros(1))
    name, allowed = ("NUTS", 0.0) if sampler == "nuts" else ("The hybrid sampler", HYBRID_DIVERGENCES)
    if diverging.mean() <= 1 - (1 - allowed) ** posterior.family.n_runs:
        return []
    way = (
        f'Compare with sampler="{other}"'
        if (other := other_sweep(sampler, posterior))
        else "Narrow the priors"
    )
    return [
        f"{name} diverged in {count(diverging.sum(), 'stored draw')}, so it may have missed part of the "
        f"posterior. {way}."
    ]


def _piles(posterior: Posterior) -> list[str]:
    scale: Any = np.log if posterior.priors["rho"].name == "LogUniform" else np.asarray
    rho, found, is_chosen = scale(posterior.by_process("rho")), [], "rho" in posterior.chosen
    for side, bound in zip(("lower", "upper"), posterior.priors["rho"].scipy().support(), strict=True):
        share = np.mean(np.abs(rho - scale(bound)) < rho.std(axis=1, keepdims=True) / 4, axis=1).max()
        # The paper's lower bound holds a fit back only where the grid could show finer detail. The
        # default's is the spacing of the visits already.
        is_tight = side == "lower" and bound > 2 * posterior.panel.window / len(posterior.panel.grid)
        is_tight &= posterior.priors["rho"].name == "Uniform"
        if bound > 0 and share > PILE_SHARE and (is_chosen or is_tight):
            way = (
                "Widen that prior, or leave it at its default."
                if is_chosen
                else "Give a prior that is wider."
            )
            found.append(
                f"The posterior of rho piles up at its prior's {side} bound, "
                f"{bound:.4g}{posterior.panel.time_unit}. {way}"
            )
    return found
