"""Which chains the kernels can run, and how."""

import math
from functools import partial

import torch
from torch import Tensor

from ...likelihoods import LIKELIHOODS, Joint
from ...posterior import Posterior
from ...priors import TV, SmoothTV
from ...priors.variation import KNEE
from ...samplers import MYULA, MYUULA, SKROCK, Kinetic, Sampler, noise
from ...samplers.proximal import Proximal
from ...space import means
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


def _each(whole: Posterior) -> list[Posterior]:
    """That of each image and channel. Their weights are views of the whole one's."""
    weights, posteriors = whole.prior.weight.view(-1), []
    for k, likelihood in enumerate(whole.likelihood.images()):
        posteriors.append(one := Posterior(likelihood, whole.prior))
        one.prior.weight = weights[k % len(weights)]
    return posteriors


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
        self._kinetic, likelihood = isinstance(chain, Kinetic), chain.posterior.likelihood
        self._virials = u.new_empty(u.shape[:-1])
        if likelihood.apart:  # each image of each chain has its own calls, and stays in the cache
            rows = self._virials.view(len(u), -1, math.prod(likelihood.space.image[:-1]))
            images = u.view(len(u), -1, 1, *likelihood.space.image)
            self._gradients = [
                Gradient(posterior, images[c, k], knee, rows[c, k])
                for posteriors in [_each(chain.posterior)]
                for c in range(len(u))
                for k, posterior in enumerate(posteriors)
            ]
        else:
            own = u if self._kinetic else torch.empty_like(u)
            self._gradients = [Gradient(chain.posterior, own, knee, self._virials.view(-1))]
        if self._kinetic:
            self._step = self._stepper(self._bytes)
            self._measure = library.fused([one.measures for one in self._gradients], u.numel())
        if self._kinetic and not likelihood.apart:
            # The warm-up applies the operator too. Other stages share the posterior.
            chain.posterior = clone(chain.posterior)
            chain.posterior.likelihood.operator = self._gradients[0].operator

    def _stepper(self, kicks: Tensor) -> library.Call:
        chain, count = self.chain, len(self._gradients)
        assert isinstance(chain, Kinetic)
        state = chain.u, chain.velocity, chain.size, kicks.flatten()[: chain.u.numel()]
        groups = [
            [
                *one.calls,
                library.bind(moves.kinetic, len(u), u, speed, size, one.out, kick, chain.renewal),
            ]
            for one, u, speed, size, kick in zip(
                self._gradients, *(x.view(count, -1) for x in state), strict=True
            )
        ]
        return library.fused(groups, chain.u.numel())

    @classmethod
    def covers(cls, chain: Sampler) -> bool:
        # A user's subclass may differ anywhere, so types have to match exactly.
        data = chain.posterior.likelihood
        return (
            chain.u.is_cpu
            and chain.u.dtype == torch.float32
            and type(data) in (*LIKELIHOODS.values(), Joint)
            and all(type(part) in LIKELIHOODS.values() for part in data.parts())
            and data.space.lead == (data.apart if isinstance(chain, Kinetic) else 0)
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
        self._step()

    def advance(self, noise: Tensor) -> None:
        if isinstance(self.chain, Proximal):
            self.chain.advance_with(partial(self.chain.move, self._gradients[0].at), noise)
            return
        assert noise.numel() == self.chain.u.numel()
        self._stepper(noise.contiguous())()

    def virial(self) -> Tensor:
        if not self._kinetic:
            return super().virial()
        self._measure()
        u, posterior = self.chain.u, self.chain.posterior
        if not posterior.prior.weight.ndim:
            return self._virials.sum() / u.numel()
        return means(self._virials, posterior.likelihood.apart) / u.shape[-1]

    def count(self, table: Tree, x: Tensor) -> None:
        maps = [table[name] for name in ("centre", "width", "lowest", "highest", "counts")]
        assert all(one.shape[: x.ndim - 1] == x.shape[1:] for one in maps)
        for sample in x:
            library.bind(moves.histogram, sample.numel(), sample, *maps)()
