"""Likelihood and prior together."""

import torch
from torch import Tensor, nn

from .likelihoods import Likelihood, rough
from .priors import Prior, resolve
from .priors.scales import SCALES
from .space import means
from .support import checks
from .support.copies import clone


def placed(likelihood: Likelihood, device: str | torch.device | None = None) -> Likelihood:
    """A private copy of the likelihood, on `device` if one is given, for the standard axes."""
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            "likelihood must be Poisson(counts), Camera(readings), Binomial(detections, trials), "
            f"Geometric(waits) or a Joint of them, not a {type(likelihood).__name__}."
        )
    twin = clone(likelihood)
    twin.order = None
    return twin if device is None else twin.to(checks.device(device))


class Posterior(nn.Module):
    """The potential U(u) = f(image(u)) + g(u) on u ≥ 0, for u shaped (chains, *image).

    The image's axes are in the order batch, channel, time, z, y, x.
    On the linear scale u is the image. It works on its own copies of both arguments, on the
    likelihood's device and in its dtype. A weight left to be estimated holds a first guess.
    """

    batched = 0  # 1 if its prior's stiffness is measured for each image of a batch

    def __init__(self, likelihood: Likelihood, prior: str | Prior) -> None:
        super().__init__()
        self.likelihood = placed(likelihood)
        self.prior = clone(resolve(prior))
        self.prior.prepare(self.likelihood)
        self.prior.to(likelihood.counts)
        self.prior.weight = self.prior.weight.clone()  # its estimation changes it in place
        self.scale = SCALES[self.prior.scale](self.likelihood.levels())
        if type(self.prior).stiffness is Prior.stiffness and self.prior.offers == "gradient":
            u, self.batched = self.start(), int("b" in self.likelihood.space.axes)
            first = means(u, self.batched).view(-1, *[1] * (u.ndim - 2)) ** -2 * 100
            self.prior.register_buffer("measured", first)
            for _ in range(5):
                self.prior.measure(u, self.batched, 0.7)

    def start(self, chains: int = 1) -> Tensor:
        """A smooth first guess of u."""
        u = self.prior.first_guess(self.variable(rough.rough_image(self.likelihood)))
        return u.expand(chains, *u.shape).clone(memory_format=torch.contiguous_format)

    def image(self, u: Tensor) -> Tensor:
        """The image that u stands for."""
        return self.scale.image(u)

    def sample(self, u: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """The sample that a chain at u gives: `image(u)`, unless the prior refines u."""
        return self.image(self.prior.refine(u, generator))

    def variable(self, x: Tensor) -> Tensor:
        """The u that stands for an image."""
        return self.scale.variable(x)

    def potential(self, u: Tensor) -> Tensor:
        """U(u) up to a constant, one value per chain, in float64."""
        return self.likelihood.potential(self.image(u)) + self.prior.potential(u)

    def gradient(self, u: Tensor) -> Tensor:
        """The gradient of `potential`."""
        return self.data_gradient(u).add_(self.prior.gradient(u))

    def forward(self, u: Tensor) -> Tensor:
        return self.potential(u)

    def data_gradient(self, u: Tensor) -> Tensor:
        """The likelihood's part of the gradient, as a new tensor."""
        x = self.image(u)
        return self.scale.chain(self.likelihood.gradient(x), u, x)

    def data_curvature(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """A diagonal upper bound on the likelihood's Hessian in u, and its gradient."""
        likelihood, x = self.likelihood, self.image(u)
        rate, operator = likelihood.rate(x), likelihood.operator
        stretch = self.scale.chain(torch.ones_like(u), u, x)
        slope = operator.adjoint(likelihood.slope(rate))
        rows = stretch * operator.adjoint(likelihood.bend(rate) * operator(stretch))
        return rows.clamp_min(0) + self.scale.bend(x) * slope.clamp_min(0), slope * stretch

    def lipschitz(self) -> float:
        """The paper's L_f: the likelihood's largest curvature anywhere."""
        likelihood = self.likelihood
        if self.prior.scale == "linear":
            lowest = likelihood.offset.clamp_min(likelihood.least)
            bound = rough.squared_norm(likelihood) * float(likelihood.bend(lowest).max())
            return bound or likelihood.level**-2
        # On the other scales no bound holds everywhere, so search the images that matter:
        # flat ones, and one with the flux that the brightest region would have in one pixel.
        guess = rough.rough_image(likelihood)
        levels = torch.logspace(-4, 0, 13, device="cpu").tolist()
        trials = [torch.full_like(guess, level * float(guess.max())) for level in levels]
        point = torch.zeros_like(guess)
        point.view(-1)[guess.argmax()] = 1
        spread = likelihood.operator.adjoint(likelihood.operator(point))
        trials.append(guess * (1 + point * spread.sum() / spread.max().clamp_min(1e-30)))
        return 2 * max(float(self.data_curvature(self.variable(x))[0].max()) for x in trials)
