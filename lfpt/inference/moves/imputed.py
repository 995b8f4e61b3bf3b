"""The imputed values, by Metropolis steps on the exact likelihood that propose from their own regressions.

A *round* moves cells of one covariate that share no row, so each is accepted on its own. A baseline value
would be pinned by a subject's many rows, so half of the time their curve takes up the change in their logits.
A subject's mean ties all their cells together. It is first held at a usual value, and a second step then
accepts or rejects all that the subject's cells did (Christen and Fox, 2005).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax, nn, random
from jax.ops import segment_sum
from jaxtyping import Array, Bool, Float, Int, Key

from lfpt.models.imputation import Cells, Regressions

ByRow = Float[Array, "process row"]


class Responses(NamedTuple):
    """Yes/no rows, whose logits are `rest` plus `effects` times what the imputed values add to the design."""

    design: Float[Array, "row design"]
    subject: Int[Array, " row"]
    seen: Bool[Array, "process row"]
    yes: Bool[Array, "process row"]
    rest: ByRow
    effects: Float[Array, "process row uncertain"]

    def logits(self, model: Regressions, imputed: Cells, means_of: Cells | None = None) -> ByRow:
        """With the subjects' means taken from those other values."""
        return self.rest + jnp.sum(self.effects * model.recipe.shift(self.design, imputed, jnp, means_of), -1)

    def log_chances(self, logits: ByRow) -> Float[Array, " row"]:
        """Those of each row's outcomes."""
        return jnp.sum(nn.log_sigmoid(jnp.where(self.yes, logits, -logits)), axis=0, where=self.seen)


class Levels(NamedTuple):
    """How the curves of the first `Responses` can shift. A shift `s` adds `loading s` to the logits.

    Its log prior is `pull s - precision s^2 / 2`.
    """

    loading: Float[Array, "process curve"]
    precision: Float[Array, "curve 1"]
    pull: Float[Array, "curve subject"]


def draw_imputed(
    key: Key[Array, ""],
    sites: dict[str, Array],
    model: Regressions,
    parts: list[Responses],
    levels: Levels | None,
    usual: Cells,
) -> tuple[Cells, Float[Array, "curve subject"] | None, Array]:
    """The values, any shifts of the subjects' curves, and the share of the proposals that were accepted."""
    depths, n_subjects = np.array(model.depths), model.n_subjects
    rounds = np.array([(k, colour) for k, depth in enumerate(depths) for colour in range(max(depth, 0) + 1)])
    n_groups, first, ranks = len(model.rank) + n_subjects + 1, parts[0], model.rank[model.place]
    cell_subject, takes_up = model.subject[model.home], levels is not None and depths.min() < 0

    def log_likelihoods(imputed: Cells, shift: Any, means_of: Cells | None = None) -> list[Array]:
        logits = [part.logits(model, imputed, means_of) for part in parts]
        if levels and takes_up:
            logits[0] += (levels.loading @ shift)[:, first.subject]
        return [part.log_chances(each) for part, each in zip(parts, logits, strict=True)]

    def one_round(carry: tuple[Cells, Any], item: tuple[Array, Array]) -> tuple[tuple[Cells, Any], Array]:
        (old, shift), (keys, (covariate, colour)) = carry, item
        depth = jnp.asarray(depths)[covariate]

        def group(rank: Array, subject: Array) -> Array:
            """The rank of the cells that a row reads, or its subject."""
            return jnp.where(depth < 0, subject, jnp.maximum(rank - (rank - colour) % (abs(depth) + 1), 0))

        is_own, cell_group = model.owner == covariate, group(ranks[model.home], cell_subject)
        moves = is_own & ((depth < 0) | (ranks[model.home] % (abs(depth) + 1) == colour))
        new = jnp.where(moves, _proposed(keys[0], sites, model, old), old)
        is_held = is_own & (depth >= 0)
        means = [jnp.where(is_held, usual, x) if model.has_means else None for x in (old, new)]

        others = model.questions[0] != covariate
        of_others = others @ (log_others(model, sites, new) - log_others(model, sites, old))
        gain, taken = segment_sum(of_others, group(ranks, model.subject), n_groups), shift
        if levels and takes_up:
            change = first.logits(model, new) - first.logits(model, old)
            taken -= (
                (depth < 0) * random.bernoulli(keys[1], shape=(n_subjects,)) * _taken(first, levels, change)
            )
            gain = gain.at[:n_subjects].add(log_shifted(levels, taken) - log_shifted(levels, shift))
        before, after = log_likelihoods(old, shift, means[0]), log_likelihoods(new, taken, means[1])
        for part, a, b in zip(parts, before, after, strict=True):
            rank = model.rank[model.recipe.place(part.design)]
            gain += segment_sum(b - a, group(rank, part.subject), n_groups)
        accepted = jnp.log(random.uniform(keys[2], gain.shape)) < gain
        new = jnp.where(accepted[cell_group], new, old)
        taken = jnp.where(accepted[:n_subjects], taken, shift)

        if model.has_means:
            held = log_likelihoods(new, taken, jnp.where(is_held, usual, new))
            terms = parts, before, held, log_likelihoods(old, shift), log_likelihoods(new, taken)
            correction = sum(
                segment_sum(log_correction(*each), part.subject, n_subjects)
                for part, *each in zip(*terms, strict=True)
            )
            kept = (depth < 0) | (jnp.log(random.uniform(keys[3], (n_subjects,))) < correction)
            new = jnp.where(kept[cell_subject], new, old)
        return (new, taken), jnp.sum(moves & accepted[cell_group])

    start = sites["imputed"], jnp.zeros(levels.pull.shape if levels else (1, n_subjects))
    turns = random.split(key, (len(rounds), 4)), jnp.asarray(rounds)
    (imputed, shift), counts = lax.scan(one_round, start, turns)
    return imputed, shift if takes_up else None, counts.sum() / len(imputed)


def log_others(model: Regressions, sites: dict[str, Array], imputed: Cells) -> Array:
    """The terms of the regressions. The moved covariate's own are the proposal's, and cancel."""
    return model.log_terms(sites, imputed)


def log_shifted(levels: Levels, shift: Float[Array, "curve subject"]) -> Float[Array, " subject"]:
    """The log prior of each subject's shifted curves."""
    return jnp.sum(levels.pull * shift - levels.precision * shift**2 / 2, axis=0)


def log_correction(held_before: Array, held_after: Array, before: Array, after: Array) -> Array:
    """The change in each row's log likelihood, less that with the means held."""
    return after - before - (held_after - held_before)


def _proposed(key: Key[Array, ""], sites: dict[str, Array], model: Regressions, imputed: Cells) -> Cells:
    means = model.means(sites, model.answers(imputed)[1])
    for covariate, own in enumerate(random.split(key, len(model.n_cells))):
        drawn = model.conditional(sites, means, covariate).sample(own)
        imputed = imputed.at[model.cells_of(covariate)].set(drawn.astype(float))
    return imputed


def _taken(rows: Responses, levels: Levels, change: ByRow) -> Float[Array, "curve subject"]:
    """The shifts that are nearest to this change in the logits."""
    size, loading = levels.pull.shape[1], levels.loading.T
    sums, totals = (
        segment_sum(x.T, rows.subject, size).T
        for x in (loading @ (rows.seen * change), loading**2 @ rows.seen)
    )
    return sums / jnp.where(totals > 0, totals, 1)
