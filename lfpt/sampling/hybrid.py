"""The Hamiltonian sweep, which suits few times, above all where subjects rarely change state."""

from collections.abc import Mapping

import numpyro.distributions as dist
from jax import random
from jaxtyping import Array, Key

from lfpt.sampling.kernel import SweepKernel, Walks
from lfpt.sampling.metropolis import Walk
from lfpt.sampling.moves.conjugate import draw_collapsed
from lfpt.sampling.moves.mean import draw_level
from lfpt.sampling.moves.trajectory import Dynamics, draw_trajectory
from lfpt.sampling.state import Position, Stage


class HybridKernel(SweepKernel):
    """A trajectory in the non-centred model, then the conjugate draws of the centred one."""

    _conjugate_families: Mapping[str, type] = {"mu0": dist.Normal}

    def _start_walks(self, position: Position, stage: Stage) -> Walks:
        size = len(self._problem.covariance_parameters)
        return {"trajectory": Dynamics.start(position, stage), "collapsed": Walk.start(size)}

    def _sweep(
        self, key: Key[Array, ""], position: Position, stage: Stage, walks: Walks, gain: Array
    ) -> tuple[Position, Walks]:
        keys = random.split(key, 3)
        position, dynamics = draw_trajectory(keys[0], position, stage, walks["trajectory"], gain)
        position, walk = draw_collapsed(keys[1], position, stage, walks["collapsed"], gain)
        if not stage.problem.structure.has_constant_mean:
            position = draw_level(keys[2], position, stage)
        return position, {"trajectory": dynamics, "collapsed": walk}
