"""The Polya-Gamma sweep, which suits many times or many responses for each subject."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jax import lax, random
from jaxtyping import Array, Key

from lfpt.inference.linking import Linked, LinkTarget, given_link, link_alone, link_evidence
from lfpt.inference.metropolis import ProposalState
from lfpt.inference.moves.augmentation import Weights, draw_errors, draw_noise, draw_weights, gather_evidence
from lfpt.inference.moves.carried_hmc import CarriedState, carried_hmc, linked_carried_hmc
from lfpt.inference.moves.conjugate import draw_collapsed
from lfpt.inference.moves.deviations import draw_deviations
from lfpt.inference.moves.effects import draw_effects_with_mean, draw_effects_with_subjects
from lfpt.inference.moves.expand_columns import expand_columns
from lfpt.inference.moves.expand_logits import expand_logits
from lfpt.inference.moves.expand_sigma2 import expand_sigma2
from lfpt.inference.moves.gaps import draw_gaps
from lfpt.inference.moves.interweave_columns import interweave_columns
from lfpt.inference.moves.interweave_hyper import CentringState, interweave_hyper
from lfpt.inference.moves.learned_curves import draw_learned_curves, start_walks
from lfpt.inference.moves.link import draw_loading, exchange_curves, rescale_link
from lfpt.inference.moves.mean import draw_mean
from lfpt.inference.moves.plain_hmc import StepState
from lfpt.inference.moves.subject_hmc import StepSizeState, subject_hmc
from lfpt.inference.state import Position, Target
from lfpt.inference.sweep import Adaptation, SweepKernel

# In this order: the second leaves the mean to be drawn.
EFFECT_MOVES = {"with_subjects": draw_effects_with_subjects, "with_mean": draw_effects_with_mean}
COLUMN_MOVES = expand_columns, interweave_columns, expand_sigma2
EXACT_MOVES: dict[str, Callable[..., tuple[Position, Any]]] = {
    "collapsed": draw_collapsed,
    "interweave_hyper": interweave_hyper,
    "carried_hmc": carried_hmc,
    "expand_logits": expand_logits,
    "gaps": draw_gaps,
}
# Those that a stage and the link each make for themselves.
APART = [name for name in EXACT_MOVES if name != "carried_hmc"]
# With this many rows for each subject and grid time, HMC on each subject costs little beside the rest.
SUBJECT_HMC_ROWS, SUBJECT_HMC_ROUNDS = 3, 8


class GibbsKernel(SweepKernel):
    """The Polya-Gamma Gibbs sweep, as a kernel for `numpyro.infer.MCMC`.

    It holds its data, so `MCMC.run` takes a key alone. Its samples are the sites of `lfpt.models.binary`
    or `lfpt.models.ordinal`, and its `model` attribute is that function with the data bound.
    It needs double precision, and a normal prior on `mu0`.

    Args:
        panel: The data, from `lfpt.read`.
        priors, kernel, family, stages, trend: As for `lfpt.fit`, but the defaults give the paper's model.

    Examples:
        >>> import jax, numpyro
        >>> with jax.enable_x64(True):
        ...     kernel = lfpt.GibbsKernel(fit.panel)
        ...     mcmc = numpyro.infer.MCMC(kernel, num_warmup=50, num_samples=50, progress_bar=False)
        ...     mcmc.run(jax.random.key(0))
        >>> mcmc.get_samples()["Z"].shape
        (50, 40, 7)
    """

    def _start_adaptation(self, position: Position, target: Target) -> Adaptation:
        sizes = {"collapsed": len(self._data.covariance_parameters)}
        if has_rows := not target.data.is_link:
            sizes |= {"noise": 1, "expand_logits": 2} if target.data.has_errors else {"expand_logits": 2}
        if target.data.n_curves:
            sizes |= dict.fromkeys(EFFECT_MOVES, target.data.n_curves)
        adaptation: Adaptation = {name: ProposalState.start(n) for name, n in sizes.items()}
        if learned := target.data.learned:
            adaptation["learned"] = start_walks(learned)
        if has_rows and _has_many_rows(position, target):
            adaptation["subject_hmc"] = StepSizeState.start(position)
        if position.cuts:
            adaptation["gaps"] = StepState.start()
        if _is_carried(position, target):
            return adaptation | {"carried_hmc": CarriedState.start(position, target)}
        return adaptation | {"interweave_hyper": CentringState.start(position, target)}

    def _sweep(
        self, key: Key[Array, ""], position: Position, target: Target, adaptation: Adaptation, gain: Array
    ) -> tuple[Position, Adaptation]:
        keys, adaptation = iter(random.split(key, 15)), dict(adaptation)
        weights = draw_weights(next(keys), target.logits(position) + position.eps, target)
        position = _given_weights(keys, position, target, weights, adaptation, gain)
        position = draw_errors(next(keys), position, target, weights)
        return _without_weights(keys, random.fold_in(key, 0), position, target, adaptation, gain)

    def _linked_sweep(
        self, keys: Linked, both: Linked, target: Target, adaptations: Linked, gain: Array
    ) -> tuple[Linked, Linked]:
        own_keys, link_keys = (iter(random.split(key, 16)) for key in keys)
        (own, link), (of_own, of_link) = both, map(dict, adaptations)
        stage, alone = given_link(target, link), link_alone(target)
        weights = draw_weights(next(own_keys), stage.logits(own) + own.eps, stage)
        own = _given_weights(own_keys, own, stage, weights, of_own, gain)
        own = draw_loading(next(own_keys), own, stage, weights)
        evidence = link_evidence(gather_evidence(weights, own, stage), own, link)
        for move in (draw_deviations, *COLUMN_MOVES):
            link = move(next(link_keys), link, alone, evidence)
        own, link = exchange_curves(next(link_keys), Linked(own, link), target)
        stage = given_link(target, link)
        own = draw_errors(next(own_keys), own, stage, weights)

        own, of_own = _without_weights(own_keys, next(own_keys), own, stage, of_own, gain, APART)
        given_stages = LinkTarget.given(own, target)
        link, of_link = _without_weights(link_keys, next(link_keys), link, given_stages, of_link, gain, APART)
        both = Linked(own, link)
        if "carried_hmc" in of_own:
            states = Linked(of_own["carried_hmc"], of_link["carried_hmc"])
            both, (of_own["carried_hmc"], of_link["carried_hmc"]) = linked_carried_hmc(
                Linked(next(own_keys), next(link_keys)), both, target, states, gain
            )
        both, of_link["rescale"] = rescale_link(next(link_keys), both, target, of_link["rescale"], gain)
        return both, Linked(of_own, of_link)


def _has_many_rows(position: Position, target: Target) -> bool:
    return len(target.data.point) >= SUBJECT_HMC_ROWS * position.deviations.size


def _is_carried(position: Position, target: Target) -> bool:
    """Whether `carried_hmc` takes the place of `interweave_hyper`. It cannot carry the paper's mean curve.

    Nor does it pay where many rows pin the curves, or for an item of a joint fit, whose ties are slower.
    """
    return target.data.covariance.is_rough and not (target.data.item or _has_many_rows(position, target))


def _given_weights(
    keys: Iterator[Array],
    position: Position,
    target: Target,
    weights: Weights,
    walks: Adaptation,
    gain: Array,
) -> Position:
    """These integrate `eps` out, so it must be drawn again before any move that reads it. `walks` adapt."""
    noise_key = next(keys)
    if "noise" in walks:
        position, walks["noise"] = draw_noise(noise_key, position, target, weights, walks["noise"], gain)
    evidence = gather_evidence(weights, position, target)
    position = draw_deviations(next(keys), position, target, evidence)
    if position.spreads:
        position, walks["learned"] = draw_learned_curves(
            next(keys), position, target, weights, walks["learned"], gain
        )
    if position.coefficients is not None:
        moves = EFFECT_MOVES if target.effects.independent[1].column.size else {}
        for own_key, (name, draw) in zip(random.split(next(keys)), moves.items(), strict=False):
            position, walk = draw(own_key, position, target, weights, walks.get(name), gain)
            walks |= {} if walk is None else {name: walk}
        evidence = gather_evidence(weights, position, target)
    for move in (draw_mean, *COLUMN_MOVES):
        position = move(next(keys), position, target, evidence)
    return position


def _without_weights(
    keys: Iterator[Array],
    own_key: Array,
    position: Position,
    target: Target,
    walks: Adaptation,
    gain: Array,
    names: Iterable[str] = EXACT_MOVES,
) -> tuple[Position, Adaptation]:
    """These integrate the weights out, which the next sweep draws first."""
    if "subject_hmc" in walks:
        position, walks = _alternate(own_key, position, target, walks, gain)
    for name in names:
        if name in walks:
            position, walks[name] = EXACT_MOVES[name](next(keys), position, target, walks[name], gain)
    return position, walks


def _alternate(
    key: Key[Array, ""], position: Position, target: Target, adaptation: Adaptation, gain: Array
) -> tuple[Position, Adaptation]:
    """Draw the curves given the population, and the population given the curves, several times over."""
    weight = (adaptation.get("carried_hmc") or adaptation["interweave_hyper"]).surrogate.weight

    def once(
        carry: tuple[Position, StepSizeState, ProposalState], keys: Key[Array, " 2"]
    ) -> tuple[tuple, None]:
        position, sizes, walk = carry
        position, sizes = subject_hmc(keys[0], position, target, sizes, weight, gain)
        position, walk = draw_collapsed(keys[1], position, target, walk, gain)
        return (position, sizes, walk), None

    start = position, adaptation["subject_hmc"], adaptation["collapsed"]
    (position, sizes, walk), _ = lax.scan(once, start, random.split(key, (SUBJECT_HMC_ROUNDS, 2)))
    return position, adaptation | {"subject_hmc": sizes, "collapsed": walk}
