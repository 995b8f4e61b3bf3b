"""Whether a joint fit has converged, and the fit in words."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from lfpt._util.messages import count
from lfpt.analysis import diagnostics, verdict
from lfpt.analysis.associations import association_table
from lfpt.analysis.misfit_advice import failures
from lfpt.models.joint_specification import JointSpecification
from lfpt.models.specification import Specification
from lfpt.posterior.joint_draws import JointPosterior
from lfpt.runtime.store import Values

# With more items than this, a table of them by themselves is too wide to print.
MOST_SHOWN = 10


def judge(values: Values, spec: JointSpecification) -> tuple[float, str]:
    """The largest shortfall, and the worst statistics. The few that are no curve are tried first."""
    parts: list[tuple[Values, Specification]] = [(values, spec.shared_part)]
    parts += [(spec.of_item(name, values), each) for name, each in spec.items.items()]

    def table_of(names: Callable[[Specification], Any]) -> pd.DataFrame:
        return pd.concat([diagnostics.diagnose({k: own[k] for k in names(x)}, x) for own, x in parts])

    table = table_of(diagnostics.headline)
    if diagnostics.lagging(table).empty:
        table = table_of(lambda each: each.quantities)
    return diagnostics.shortfall(table).max(), diagnostics.worst(table)


def stacked(shared: pd.DataFrame, items: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Tables by quantity as one, where an item's are named as in "worry: rho"."""
    return pd.concat([shared, *(table.add_prefix(f"{name}: ", axis=0) for name, table in items.items())])


def cautions(posterior: JointPosterior) -> list[str]:
    """Warnings that convergence does not cover, each with the items that it is of."""
    return _pooled({name: verdict.cautions(each) for name, each in posterior.items.items()})


def misfits(posterior: JointPosterior, checks: dict[str, pd.DataFrame]) -> list[str]:
    """Likewise, the checks that failed."""
    return _pooled({name: failures(posterior.items[name], each) for name, each in checks.items()})


def describe(posterior: JointPosterior, table: pd.DataFrame, failed: list[str]) -> str:
    """The text of `print(joint)`, from the diagnostics and the `misfits`."""
    first, items = posterior.first, posterior.items
    panel, settings, (chains, draws) = first.panel, first.settings, first.shape
    kept = f", 1 in {settings.thinning} kept" if settings.thinning > 1 else ""
    lag = verdict.lag_message(first, table)
    effects = _pooled({name: [str(x.panel.design)] for name, x in items.items() if x.panel.design})
    notes = _pooled({name: list(x.panel.notes) for name, x in items.items()})
    sizes = (f"{name} ({len(x.panel.levels)} levels, {len(x.panel.level):,})" for name, x in items.items())
    lines = [
        f"Items      {', '.join(sizes)}",
        f"Prompts    {len(posterior.prompts):,} with an answer, at {panel.columns['time']!r}",
        f"Subjects   {len(panel.subjects):,} in {panel.columns['subject']!r}",
        *([f"Clusters   {panel.clusters}"] if panel.clusters else []),
        *(f"Effects    {text}" for text in effects),
        *(f"Note       {text}" for text in notes),
        "Model      a cumulative logit with curves of its own for each item; correlated levels for each "
        f"subject, and {count(posterior.n_factors, 'factor')} for each prompt",
        f"Sampler    {settings.sampler}, seed {settings.seed}: {count(chains, 'chain')} of "
        f"{settings.warmup:,} warm-up and {settings.iterations:,} further iterations{kept} "
        f"({count(chains * draws, 'draw')})",
        f"Converged  {'NO' if lag else 'yes'} (worst: {diagnostics.worst(table)})",
        f"Checks     {'some FAILED' if failed else 'passed'}",
        *(f"Misfit     {text}" for text in failed),
        *(f"Warning    {text}" for text in ([lag] if lag else []) + cautions(posterior)),
    ]
    return "\n".join([*lines, "", _associations(posterior)])


def _pooled(texts: dict[str, list[str]]) -> list[str]:
    """Each distinct text once, after the names of the items that have it, unless all do."""
    found = []
    for text in dict.fromkeys(text for own in texts.values() for text in own):
        names = [name for name, own in texts.items() if text in own]
        found.append(text if len(names) == len(texts) else f"{', '.join(names)}: {text}")
    return found


def _associations(posterior: JointPosterior) -> str:
    names = list(posterior.items)
    if len(names) > MOST_SHOWN:
        return f"associations() has the {len(posterior.pairs)} correlations between subjects, and within."
    table = pd.DataFrame("", names, names)
    for kind in "between", "within":
        for first, second, mean in association_table(posterior, kind, 0.95).iloc[:, :3].to_numpy():
            table.loc[(second, first) if kind == "between" else (first, second)] = f"{mean:.2f}"
    title = "Correlations between subjects below the diagonal, and within a prompt above it:"
    return f"{title}\n{table.to_string()}"
