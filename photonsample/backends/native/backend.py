"""Which chains the kernels can run, and how."""

from functools import partial

import torch
from torch import Tensor

from ...likelihoods import LIKELIHOODS, Joint
from ...priors import TV, SmoothTV
from ...priors.variation import KNEE
from ...samplers import MYULA, MYUULA, SKROCK, Kinetic, Sampler, kinetic, noise
from ...samplers.proximal import Proximal
from ...support.archive import Tree
from ...support.copies import clone
from ..base import Backend, seconds_saved
from . import library
from .gradient import Gradient, Knee

# The kernels take half a second to build, once. The most that a run can then lose is less than a
# fifth of the time that importing PyTorch takes.
WORTH_A_BUILD = 0.15  # seconds


def _knee(chain: Sampler) -> Knee | None:
    """Where the chain's gradient rounds TV's kink, if that is all that it does to TV."""
    prior = chain.posterior.prior
    if type(prior) in (TV, SmoothTV) and type(chain) is Kinetic:
        return KNEE, 0.0
    if type(prior) is TV and type(chain) in (MYULA, MYUULA, SKROCK):
        assert isinstance(chain, Proximal)
        if prior.iterations(chain.smoothing) == 1:
            return 0.0, prior.reach(chain.smoothing)
    return None


class Kernels(Backend):
    """Our own C++, with pointers to the chain's buffers."""

    compiled = True

    def __init__(self, chain: Sampler) -> None:
        """If the kernels cannot be built, raise `Unavailable` and leave the chain as it was."""
        super().__init__(chain)
        library.load()
        knee, u = _knee(chain), chain.u
        assert knee is not None
        self._values = values = u.new_empty(chain.noises, *u.shape)
        self._words = noise.words_for(values)
        self._shape_noise = library.bind(
            "shape_noise", values, self._words, values.numel(), noise.LINEAR, noise.CUBIC
        )
        if not isinstance(chain, Kinetic):
            self._gradient = Gradient(chain.posterior, torch.empty_like(u), knee)
            return
        self._gradient = Gradient(chain.posterior, u, knee)
        # The warm-up applies the operator too. Other stages share the posterior, so it is copied.
        chain.posterior = clone(chain.posterior)
        chain.posterior.likelihood.operator = self._gradient.operator
        self._move = library.bind(
            "kinetic",
            *(u, chain.velocity, chain.size, self._gradient.out, values, u.numel(), chain.renewal),
            *(kinetic.LARGEST_KICK, kinetic.WALL_KICK, kinetic.WALL_KICK_PER_STEP, kinetic.RETREAT),
        )

    @classmethod
    def covers(cls, chain: Sampler) -> bool:
        # A user's subclass may differ anywhere, so types have to match exactly.
        return (
            chain.u.is_cpu
            and chain.u.dtype == torch.float32
            and type(chain.posterior.likelihood) in (*LIKELIHOODS.values(), Joint)
            and _knee(chain) is not None
        )

    @classmethod
    def pays(cls, chain: Sampler, gradients: int) -> bool:
        return seconds_saved(chain, gradients) > WORTH_A_BUILD

    def noise(self, generator: torch.Generator) -> Tensor:
        if self.chain.gaussian:
            return super().noise(generator)
        noise.randomise(self._words, generator)
        self._shape_noise()
        return self._values

    def step(self, generator: torch.Generator) -> None:
        self.advance(self.noise(generator))

    def advance(self, noise: Tensor) -> None:
        if isinstance(self.chain, Proximal):
            self.chain.advance_with(partial(self.chain.move, self._gradient.at), noise)
            return
        if noise is not self._values:
            self._values.copy_(noise)
        self._gradient()
        self._move()

    def virial(self) -> Tensor:
        return self._gradient.virial() if isinstance(self.chain, Kinetic) else super().virial()

    def count(self, table: Tree, x: Tensor) -> None:
        maps = [table[name] for name in ("centre", "width", "lowest", "highest", "counts")]
        assert all(one.shape[: x.ndim - 1] == x.shape[1:] for one in maps)
        library.bind("histogram", x, len(x), x[0].numel(), *maps, table["counts"].shape[-1])()
