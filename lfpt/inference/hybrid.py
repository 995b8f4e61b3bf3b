"""The Hamiltonian sweep, which suits few times, above all where subjects rarely change state."""

from jax import random
from jaxtyping import Array, Key

from lfpt.inference.linking import Linked, given_link, link_alone
from lfpt.inference.metropolis import ProposalState
from lfpt.inference.moves.augmentation import draw_errors, draw_weights
from lfpt.inference.moves.conjugate import draw_collapsed
from lfpt.inference.moves.joint_hmc import HMCState, joint_hmc
from lfpt.inference.moves.learned_curves import draw_learned_curves, start_walks
from lfpt.inference.moves.link import exchange_curves, rescale_link
from lfpt.inference.moves.linked_hmc import linked_hmc
from lfpt.inference.moves.mean import draw_level
from lfpt.inference.state import Position, Target
from lfpt.inference.sweep import Adaptation, SweepKernel


class HybridKernel(SweepKernel):
    """A trajectory in the non-centred model, then the conjugate draws of the centred one."""

    def _start_adaptation(self, position: Position, target: Target) -> Adaptation:
        size = len(self._data.covariance_parameters)
        found = {"joint_hmc": HMCState.start(position, target), "collapsed": ProposalState.start(size)}
        return found | {"learned": start_walks(learned)} if (learned := target.data.learned) else found

    def _sweep(
        self, key: Key[Array, ""], position: Position, target: Target, adaptation: Adaptation, gain: Array
    ) -> tuple[Position, Adaptation]:
        keys = random.split(key, 4)
        position, state = joint_hmc(keys[0], position, target, adaptation["joint_hmc"], gain)
        return _centred(keys[1:], position, target, adaptation | {"joint_hmc": state}, gain)

    def _linked_sweep(
        self, keys: Linked, both: Linked, target: Target, adaptations: Linked, gain: Array
    ) -> tuple[Linked, Linked]:
        own_keys, link_keys = (random.split(key, 4) for key in keys)
        first, states = Linked(own_keys[0], link_keys[0]), Linked(*(x["joint_hmc"] for x in adaptations))
        (own, link), states = linked_hmc(first, both, target, states, gain)
        of_own, of_link = (x | {"joint_hmc": state} for x, state in zip(adaptations, states, strict=True))
        own, of_own = _centred(own_keys[1:], own, given_link(target, link), of_own, gain)
        alone = link_alone(target)
        link, of_link["collapsed"] = draw_collapsed(link_keys[1], link, alone, of_link["collapsed"], gain)
        both = exchange_curves(link_keys[2], Linked(own, link), target)
        both, of_link["rescale"] = rescale_link(link_keys[3], both, target, of_link["rescale"], gain)
        return both, Linked(of_own, of_link)


def _centred(
    keys: Key[Array, " 3"], position: Position, target: Target, adaptation: Adaptation, gain: Array
) -> tuple[Position, Adaptation]:
    position, walk = draw_collapsed(keys[0], position, target, adaptation["collapsed"], gain)
    adaptation = adaptation | {"collapsed": walk}
    if target.data.mean.n_curves:
        position = draw_level(keys[1], position, target)
    if position.spreads:
        weight_key, curve_key, error_key = random.split(keys[2], 3)
        weights = draw_weights(weight_key, target.logits(position) + position.eps, target)
        position, adaptation["learned"] = draw_learned_curves(
            curve_key, position, target, weights, adaptation["learned"], gain
        )
        position = draw_errors(error_key, position, target, weights)
    return position, adaptation
