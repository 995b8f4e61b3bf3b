"""The Hamiltonian sweep, which suits few times, above all where subjects rarely change state."""

from jax import random
from jaxtyping import Array, Key

from lfpt.inference.metropolis import ProposalState
from lfpt.inference.moves.conjugate import draw_collapsed
from lfpt.inference.moves.joint_hmc import HMCState, joint_hmc
from lfpt.inference.moves.mean import draw_level
from lfpt.inference.state import Position, Target
from lfpt.inference.sweep import Adaptation, SweepKernel


class HybridKernel(SweepKernel):
    """A trajectory in the non-centred model, then the conjugate draws of the centred one."""

    def _start_adaptation(self, position: Position, target: Target) -> Adaptation:
        size = len(self._data.covariance_parameters)
        return {"joint_hmc": HMCState.start(position, target), "collapsed": ProposalState.start(size)}

    def _sweep(
        self, key: Key[Array, ""], position: Position, target: Target, adaptation: Adaptation, gain: Array
    ) -> tuple[Position, Adaptation]:
        keys = random.split(key, 3)
        position, state = joint_hmc(keys[0], position, target, adaptation["joint_hmc"], gain)
        position, walk = draw_collapsed(keys[1], position, target, adaptation["collapsed"], gain)
        if target.data.mean.n_curves:
            position = draw_level(keys[2], position, target)
        return position, {"joint_hmc": state, "collapsed": walk}
