"""The Polya-Gamma sweep, which suits many times or many responses for each subject."""

from collections.abc import Mapping

import numpyro.distributions as dist
from jax import lax, random
from jaxtyping import Array, Key

from lfpt.sampling.kernel import SweepKernel, Walks
from lfpt.sampling.metropolis import Walk
from lfpt.sampling.moves.augmentation import draw_errors, draw_noise, draw_weights, gather_evidence
from lfpt.sampling.moves.conjugate import draw_collapsed
from lfpt.sampling.moves.deviations import draw_deviations
from lfpt.sampling.moves.effects import draw_effects_with_mean, draw_effects_with_subjects
from lfpt.sampling.moves.glide import Strides, draw_glide
from lfpt.sampling.moves.heights import draw_heights
from lfpt.sampling.moves.mean import draw_mean
from lfpt.sampling.moves.roughness import Guide, draw_roughness
from lfpt.sampling.moves.scales import draw_scales
from lfpt.sampling.moves.shapes import draw_shapes
from lfpt.sampling.moves.stretch import draw_stretch
from lfpt.sampling.state import Position, Stage

# In this order: the second leaves the mean to be drawn.
EFFECT_MOVES = {"with_subjects": draw_effects_with_subjects, "with_mean": draw_effects_with_mean}
# With this many rows for each subject and grid time, a glide costs little beside the rest of a sweep.
GLIDING_ROWS, GLIDES = 3, 8


class GibbsKernel(SweepKernel):
    """The Polya-Gamma Gibbs sweep, as a kernel for `numpyro.infer.MCMC`.

    It holds its data, so `MCMC.run` takes a key alone. Its samples are the sites of `lfpt.models.binary`
    or `lfpt.models.ordinal`, and its `model` attribute is that function with the data bound.
    It needs double precision, and a normal prior on `mu0`.

    Args:
        panel: The data, from `lfpt.read`.
        priors, kernel, stages, trend: As for `lfpt.fit`.
    """

    _conjugate_families: Mapping[str, type] = {"mu0": dist.Normal}

    def _start_walks(self, position: Position, stage: Stage) -> Walks:
        size = len(self._problem.covariance_parameters)
        sizes = {"noise": 1, "collapsed": size, "stretch": 2}
        if self._problem.n_curves:
            sizes |= dict.fromkeys(EFFECT_MOVES, self._problem.n_curves)
        walks: Walks = {name: Walk.start(n) for name, n in sizes.items()}
        if len(position.eps) >= GLIDING_ROWS * position.deviations.size:
            walks["glide"] = Strides.start(position)
        return walks | {"roughness": Guide.start(position, stage)}

    def _sweep(
        self, key: Key[Array, ""], position: Position, stage: Stage, walks: Walks, gain: Array
    ) -> tuple[Position, Walks]:
        keys, walks = iter(random.split(key, 12)), dict(walks)
        weights = draw_weights(next(keys), stage.logits(position) + position.eps, stage)

        # These moves integrate eps out, so it must be drawn again before any move that reads it.
        position, walks["noise"] = draw_noise(next(keys), position, stage, weights, walks["noise"], gain)
        evidence = gather_evidence(weights, position, stage)
        position = draw_deviations(next(keys), position, stage, evidence)
        if position.coefficients is not None:
            for own_key, (name, draw) in zip(random.split(next(keys)), EFFECT_MOVES.items(), strict=True):
                position, walk = draw(own_key, position, stage, weights, walks.get(name), gain)
                walks |= {} if walk is None else {name: walk}
            evidence = gather_evidence(weights, position, stage)
        position = draw_mean(next(keys), position, stage, evidence)
        position = draw_heights(next(keys), position, stage, evidence)
        position = draw_shapes(next(keys), position, stage, evidence)
        position = draw_scales(next(keys), position, stage, evidence)
        position = draw_errors(next(keys), position, stage, weights)

        # These integrate the weights out, which the next sweep draws first.
        if "glide" in walks:
            position, walks = _glide(random.fold_in(key, 0), position, stage, walks, gain)
        for name, move in (
            ("collapsed", draw_collapsed),
            ("roughness", draw_roughness),
            ("stretch", draw_stretch),
        ):
            position, walks[name] = move(next(keys), position, stage, walks[name], gain)
        return position, walks


def _glide(
    key: Key[Array, ""], position: Position, stage: Stage, walks: Walks, gain: Array
) -> tuple[Position, Walks]:
    """Draw the curves given the population, and the population given the curves, several times over."""

    def once(carry: tuple[Position, Strides, Walk], keys: Key[Array, " 2"]) -> tuple[tuple, None]:
        position, strides, walk = carry
        position, strides = draw_glide(
            keys[0], position, stage, strides, walks["roughness"].stand_in.weight, gain
        )
        position, walk = draw_collapsed(keys[1], position, stage, walk, gain)
        return (position, strides, walk), None

    start = position, walks["glide"], walks["collapsed"]
    (position, strides, walk), _ = lax.scan(once, start, random.split(key, (GLIDES, 2)))
    return position, walks | {"glide": strides, "collapsed": walk}
