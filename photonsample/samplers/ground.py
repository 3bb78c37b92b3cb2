"""Holding the dark parts of an image to the data, where a background or read noise hides them.

There a step of the learned prior's samplers learns so little that its small biases, all of which
point up from zero, would add up to a haze. Yet the sum over all dark pixels is well measured.
"""

from torch import Tensor, nn

from ..likelihoods import Likelihood

WIDE = 300  # photons in a window


class Ground(nn.Module):
    """Rescales the dark parts, so that the data's weighted sum over them is the expected one."""

    weights: Tensor
    gains: Tensor

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__()
        hidden, rate = 1 - likelihood.purity(WIDE), likelihood.rough_rate(WIDE)
        # The weights are those of the score, but must not follow the data's noise.
        rise = (likelihood.expected(1.01 * rate) - likelihood.expected(rate)) / (0.01 * rate)
        gains = likelihood.information(rate).mul_(hidden)
        self.register_buffer("gains", gains, persistent=False)
        self.register_buffer("weights", (gains / rise).where(rise > 0, 0), persistent=False)
        self.spread = float((gains * hidden).sum()) ** 0.5

    def factors(self, likelihood: Likelihood, x: Tensor) -> tuple[Tensor, Tensor]:
        """For images shaped (chains, *image): the factor, and one std of it."""
        dark, each = 1 / (1 + x / likelihood.level), (-1, *[1] * (x.ndim - 1))
        residual = likelihood.expected(likelihood.bare_rate(x)) - likelihood.counts
        surplus = residual.mul_(self.weights).flatten(1).sum(1)
        reach = (likelihood.operator(x * dark) * self.gains).flatten(1).sum(1).clamp_min_(1e-30)
        step, spread = ((v / reach).clamp_(-0.5, 0.5).view(each) for v in (surplus, self.spread))
        return 1 - step * dark, spread * dark
