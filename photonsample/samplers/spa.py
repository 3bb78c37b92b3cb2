"""The split-and-augmented Gibbs sampler (Vono, Dobigeon and Chainais 2019)."""

import math

import torch
from torch import Tensor

from ..likelihoods import Poisson
from ..operators import Blur, Identity
from ..posterior import Posterior
from ..priors import TV
from ..support import checks
from .base import Kernel, Sampler


class SPA(Sampler):
    """Gibbs sampling over x and three noisy copies, for the likelihood, TV and positivity.

    The paper's comparator for Poisson deblurring. Its bias grows with `coupling` (ρ) and
    `slack` (α), which default to a fifth of a pixel's conditional std, and x can dip below zero.
    """

    name = "spa"
    noises = 8
    extra_memory = 150
    stride = 50
    copies: Tensor
    gaps: Tensor

    def __init__(
        self, coupling: float | None = None, slack: float | None = None, gaussian: bool = False
    ) -> None:
        self.given_coupling = checks.positive_or_none(coupling, "coupling")
        self.given_slack = checks.positive_or_none(slack, "slack")
        super().__init__(gaussian, coupling=self.given_coupling, slack=self.given_slack)

    def check(self, posterior: Posterior) -> None:
        super().check(posterior)
        likelihood, prior, operator = (
            posterior.likelihood,
            posterior.prior,
            posterior.likelihood.operator,
        )
        if not isinstance(likelihood, Poisson):
            problem = f"Poisson data, not {type(likelihood).__name__}"
        elif not isinstance(prior, TV) or prior.scale != "linear":
            problem = f'the prior "tv", not "{prior.name}"'
        elif not isinstance(operator, Identity) and not (
            isinstance(operator, Blur) and operator.boundary == "periodic"
        ):
            problem = "no operator or a periodic Blur, to draw the image in Fourier space"
        else:
            return
        raise ValueError(f'spa needs {problem}. Use sampler="kinetic" or "skrock".')

    def prepare(self) -> None:
        likelihood, prior = self.posterior.likelihood, self.posterior.prior
        precision = float(torch.as_tensor(prior.stiffness()).max()) + 1 / likelihood.level
        self.coupling = self.given_coupling or 0.2 / math.sqrt(precision)
        self.slack = self.given_slack or self.coupling
        self.envelope = prior.envelope(self.coupling**2)[0]
        self.register_buffer("copies", torch.stack([likelihood.operator(self.u), self.u, self.u]))
        self.register_buffer("gaps", torch.zeros_like(self.copies))

    def advance_with(self, kernel: Kernel, noise: Tensor) -> None:
        self.u.copy_(self.posterior.likelihood.operator.solve(kernel(noise), 2.0, self.u))

    def kernel(self, noise: Tensor) -> Tensor:
        """Renew the copies and gaps. Returns the b for which (AᵀA + 2)⁻¹ b is a draw of x."""
        likelihood, x, rho = self.posterior.likelihood, self.u, self.coupling
        data, prior, wall = self.copies.unbind()
        rate = data + likelihood.offset
        # z - prox(z) for each copy's own term, at λ = ρ².
        pulls = (
            rate - likelihood.prox(rate, rho**2),
            rho**2 * self.envelope(prior),
            wall.clamp_max(0),
        )
        share = self.slack**2 / (self.slack**2 + rho**2)
        copies, gaps = [], []
        for i, source in enumerate((likelihood.operator(x), x, x)):
            # One proximal Langevin step of size ρ²/4, then the gap from its Gaussian.
            copy = self.copies[i] - (self.copies[i] - source - self.gaps[i] + pulls[i]) / 4
            copies.append(copy + rho / math.sqrt(2) * noise[i])
            gaps.append(share * (copies[i] - source) + rho * math.sqrt(share) * noise[3 + i])
        self.copies.copy_(torch.stack(copies))
        self.gaps.copy_(torch.stack(gaps))
        seen = likelihood.operator.adjoint(copies[0] - gaps[0] + rho * noise[6])
        plain = copies[1] - gaps[1] + copies[2] - gaps[2]
        return seen + plain + rho * math.sqrt(2) * noise[7]

    def summary(self) -> dict[str, float]:
        return {"coupling": self.coupling, "slack": self.slack}
