"""The Polya-Gamma sweep, which suits many times or many responses for each subject."""

from jax import lax, random
from jaxtyping import Array, Key

from lfpt.inference.metropolis import ProposalState
from lfpt.inference.moves.augmentation import draw_errors, draw_noise, draw_weights, gather_evidence
from lfpt.inference.moves.conjugate import draw_collapsed
from lfpt.inference.moves.deviations import draw_deviations
from lfpt.inference.moves.effects import draw_effects_with_mean, draw_effects_with_subjects
from lfpt.inference.moves.expand_columns import expand_columns
from lfpt.inference.moves.expand_logits import expand_logits
from lfpt.inference.moves.expand_sigma2 import expand_sigma2
from lfpt.inference.moves.interweave_columns import interweave_columns
from lfpt.inference.moves.interweave_hyper import CentringState, interweave_hyper
from lfpt.inference.moves.mean import draw_mean
from lfpt.inference.moves.subject_hmc import StepSizeState, subject_hmc
from lfpt.inference.state import Position, Target
from lfpt.inference.sweep import Adaptation, SweepKernel

# In this order: the second leaves the mean to be drawn.
EFFECT_MOVES = {"with_subjects": draw_effects_with_subjects, "with_mean": draw_effects_with_mean}
# With this many rows for each subject and grid time, HMC on each subject costs little beside the rest.
SUBJECT_HMC_ROWS, SUBJECT_HMC_ROUNDS = 3, 8


class GibbsKernel(SweepKernel):
    """The Polya-Gamma Gibbs sweep, as a kernel for `numpyro.infer.MCMC`.

    It holds its data, so `MCMC.run` takes a key alone. Its samples are the sites of `lfpt.models.binary`
    or `lfpt.models.ordinal`, and its `model` attribute is that function with the data bound.
    It needs double precision, and a normal prior on `mu0`.

    Args:
        panel: The data, from `lfpt.read`.
        priors, kernel, stages, trend: As for `lfpt.fit`.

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
        size = len(self._data.covariance_parameters)
        sizes = {"noise": 1, "collapsed": size, "expand_logits": 2}
        if self._data.n_curves:
            sizes |= dict.fromkeys(EFFECT_MOVES, self._data.n_curves)
        adaptation: Adaptation = {name: ProposalState.start(n) for name, n in sizes.items()}
        if len(position.eps) >= SUBJECT_HMC_ROWS * position.deviations.size:
            adaptation["subject_hmc"] = StepSizeState.start(position)
        return adaptation | {"interweave_hyper": CentringState.start(position, target)}

    def _sweep(
        self, key: Key[Array, ""], position: Position, target: Target, adaptation: Adaptation, gain: Array
    ) -> tuple[Position, Adaptation]:
        keys, adaptation = iter(random.split(key, 12)), dict(adaptation)
        weights = draw_weights(next(keys), target.logits(position) + position.eps, target)

        # These moves integrate eps out, so it must be drawn again before any move that reads it.
        position, adaptation["noise"] = draw_noise(
            next(keys), position, target, weights, adaptation["noise"], gain
        )
        evidence = gather_evidence(weights, position, target)
        position = draw_deviations(next(keys), position, target, evidence)
        if position.coefficients is not None:
            for own_key, (name, draw) in zip(random.split(next(keys)), EFFECT_MOVES.items(), strict=True):
                position, walk = draw(own_key, position, target, weights, adaptation.get(name), gain)
                adaptation |= {} if walk is None else {name: walk}
            evidence = gather_evidence(weights, position, target)
        position = draw_mean(next(keys), position, target, evidence)
        position = expand_columns(next(keys), position, target, evidence)
        position = interweave_columns(next(keys), position, target, evidence)
        position = expand_sigma2(next(keys), position, target, evidence)
        position = draw_errors(next(keys), position, target, weights)

        # These integrate the weights out, which the next sweep draws first.
        if "subject_hmc" in adaptation:
            position, adaptation = _alternate(random.fold_in(key, 0), position, target, adaptation, gain)
        for name, move in (
            ("collapsed", draw_collapsed),
            ("interweave_hyper", interweave_hyper),
            ("expand_logits", expand_logits),
        ):
            position, adaptation[name] = move(next(keys), position, target, adaptation[name], gain)
        return position, adaptation


def _alternate(
    key: Key[Array, ""], position: Position, target: Target, adaptation: Adaptation, gain: Array
) -> tuple[Position, Adaptation]:
    """Draw the curves given the population, and the population given the curves, several times over."""

    def once(
        carry: tuple[Position, StepSizeState, ProposalState], keys: Key[Array, " 2"]
    ) -> tuple[tuple, None]:
        position, sizes, walk = carry
        position, sizes = subject_hmc(
            keys[0], position, target, sizes, adaptation["interweave_hyper"].surrogate.weight, gain
        )
        position, walk = draw_collapsed(keys[1], position, target, walk, gain)
        return (position, sizes, walk), None

    start = position, adaptation["subject_hmc"], adaptation["collapsed"]
    (position, sizes, walk), _ = lax.scan(once, start, random.split(key, (SUBJECT_HMC_ROUNDS, 2)))
    return position, adaptation | {"subject_hmc": sizes, "collapsed": walk}
