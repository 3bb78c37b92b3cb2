"""Which chains the kernels can run, and putting them in the place of a chain's methods."""

import torch
from torch import Tensor

from ..archive import Tree
from ..likelihoods import Binomial, Geometric, Poisson
from ..modules import clone
from ..priors import TV, SmoothTV
from ..priors.variation import KNEE
from ..samplers import MYULA, MYUULA, SKROCK, Kinetic, Sampler, kinetic, noise
from ..samplers.proximal import Proximal
from . import library
from .gradient import Gradient, Knee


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


def covers(chain: Sampler) -> bool:
    """Whether `attach` can take this chain. A user's subclass may differ anywhere, so it cannot."""
    return (
        chain.u.is_cpu
        and chain.u.dtype == torch.float32
        and type(chain.posterior.likelihood) in (Poisson, Binomial, Geometric)
        and _knee(chain) is not None
    )


def attach(chain: Sampler) -> None:
    """Run the chain on the kernels. If they cannot be built, raise and leave it as it was."""
    library.load()
    knee, u = _knee(chain), chain.u
    assert knee is not None
    values = u.new_empty(chain.noises, *u.shape)
    words = noise.words_for(values)
    shape = library.bind("shape_noise", values, words, values.numel(), noise.LINEAR, noise.CUBIC)

    def cheap_noise(generator: torch.Generator) -> Tensor:
        noise.randomise(words, generator)
        shape()
        return values

    # Nothing that is put on the chain refers back to it, so it is freed as soon as its run ends.
    methods = vars(chain)
    if not chain.gaussian:
        methods["noise"] = cheap_noise
    if not isinstance(chain, Kinetic):
        methods["gradient"] = Gradient(chain.posterior, torch.empty_like(u), knee).at
        return
    gradient = Gradient(chain.posterior, u, knee)
    # The warm-up applies the operator too. Other stages share the posterior, so it is copied.
    chain.posterior = clone(chain.posterior)
    chain.posterior.likelihood.operator = gradient.operator
    move = library.bind(
        "kinetic",
        *(u, chain.velocity, chain.size, gradient.out, values, u.numel(), chain.renewal),
        *(kinetic.LARGEST_KICK, kinetic.WALL_KICK, kinetic.WALL_KICK_PER_STEP, kinetic.RETREAT),
    )

    def kernel(given: Tensor) -> None:
        if given is not values:
            values.copy_(given)
        gradient()
        move()

    methods |= {"kernel": kernel, "virial": gradient.virial}


def count(table: Tree, x: Tensor) -> None:
    """`stats.intervals.count`."""
    maps = [table[name] for name in ("centre", "width", "lowest", "highest", "counts")]
    assert all(one.shape[: x.ndim - 1] == x.shape[1:] for one in maps)
    library.bind("histogram", x, len(x), x[0].numel(), *maps, table["counts"].shape[-1])()
