"""Which chains the kernels can run, and how."""

from functools import partial

import torch
from torch import Tensor

from ...likelihoods import LIKELIHOODS, Joint
from ...priors import TV, SmoothTV
from ...priors.variation import KNEE
from ...samplers import MYULA, MYUULA, SKROCK, Kinetic, Sampler, noise
from ...samplers.proximal import Proximal
from ...support.archive import Tree
from ...support.copies import clone
from ..base import Backend, seconds_saved
from . import library
from .gradient import Gradient, Knee
from .kernels import moves

WORTH_A_BUILD = 0.15  # seconds: about what compiling the kernels takes, once in each process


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
    """Our own kernels, with pointers to the chain's buffers."""

    compiled = True

    def __init__(self, chain: Sampler) -> None:
        """If the kernels cannot be built, raise `Unavailable` and leave the chain as it was."""
        super().__init__(chain)
        knee, u = _knee(chain), chain.u
        assert knee is not None
        words = noise.words_for(u.expand(chain.noises, *u.shape))
        self._key, self._bytes = words.new_empty(1), words.view(torch.int8)
        self._randomise = library.bind(moves.randomise, len(words), words, self._key)
        kinetic = isinstance(chain, Kinetic)
        self._gradient = Gradient(chain.posterior, u if kinetic else torch.empty_like(u), knee)
        if kinetic:
            self._move = self._mover(self._bytes)
            # The warm-up applies the operator too. Other stages share the posterior.
            chain.posterior = clone(chain.posterior)
            chain.posterior.likelihood.operator = self._gradient.operator

    def _mover(self, kicks: Tensor) -> library.Call:
        chain = self.chain
        assert isinstance(chain, Kinetic)
        state = (chain.u, chain.velocity, chain.size, self._gradient.out)
        return library.bind(moves.kinetic, chain.u.numel(), *state, kicks, chain.renewal)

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
        noise.key(self._key, generator)
        self._randomise()
        values = self.chain.u.new_empty(self.chain.noises, *self.chain.u.shape)
        library.bind(moves.shape_noise, values.numel(), values, self._bytes)()
        return values

    def step(self, generator: torch.Generator) -> None:
        if self.chain.gaussian or isinstance(self.chain, Proximal):
            self.advance(self.noise(generator))
            return
        noise.key(self._key, generator)
        self._randomise()
        self._gradient()
        self._move()

    def advance(self, noise: Tensor) -> None:
        if isinstance(self.chain, Proximal):
            self.chain.advance_with(partial(self.chain.move, self._gradient.at), noise)
            return
        assert noise.numel() == self.chain.u.numel()
        self._gradient()
        self._mover(noise.contiguous())()

    def virial(self) -> Tensor:
        return self._gradient.virial() if isinstance(self.chain, Kinetic) else super().virial()

    def count(self, table: Tree, x: Tensor) -> None:
        maps = [table[name] for name in ("centre", "width", "lowest", "highest", "counts")]
        assert all(one.shape[: x.ndim - 1] == x.shape[1:] for one in maps)
        for sample in x:
            library.bind(moves.histogram, sample.numel(), sample, *maps)()
