"""A camera's sum over photon numbers, in closed form.

With y the reading in photons, p(y | rate) = exp(-rate) Z(rate), where Z = Σ rateⁿ p(y | n) / n!.
Z has only real, negative zeros, so Z'/Z is a sum of simple poles. Three poles that agree with it
at six rates stand for all of them, and the loss's slope becomes

    1 - Σ photons / (rate + shift).

That is the slope for Poisson counts over a background, three times, so the loss stays convex.
"""

import math

import torch
from torch import Tensor

POLES = 3
BRIGHT = 150.0  # from this variance on, in photons², one pole is enough
FAR = 1e15  # the shift of a pole that only adds a constant to the slope
QUIETEST = 1e-3  # photons of read noise
# Readings share a table entry if they agree to 1% of their noise, and read noises to 3%.
READING_STEP, NOISE_STEP = 0.005, 0.03


def fit(readings: Tensor, variance: Tensor, excess: float) -> tuple[Tensor, Tensor]:
    """`photons` and `shifts`, each shaped (POLES, *readings). `variance` is the read noise's."""
    y = readings.cpu().double()
    noise = variance.cpu().double().sqrt().clamp_min(QUIETEST).expand_as(y)
    shift = noise.square() / excess
    photons, shifts = y.new_zeros(POLES, *y.shape), y.new_full((POLES, *y.shape), FAR)
    photons[0], shifts[0], photons[1] = (y + shift) / excess, shift, FAR * (1 - 1 / excess)
    dim = (y.clamp_min(0) + noise.square() < BRIGHT) | (y + shift < 0)
    if dim.any():
        photons[:, dim], shifts[:, dim] = _tabulated(y[dim], noise[dim], excess)
    return photons.to(readings), shifts.to(readings)


def _tabulated(y: Tensor, noise: Tensor, excess: float) -> tuple[Tensor, Tensor]:
    least = noise.min()
    rung = ((noise / least).log() / NOISE_STEP).round()
    noise = least * (rung * NOISE_STEP).exp()
    y = y.maximum(-30 * noise)
    level = (y.sign() * ((y.abs() + noise.square()).sqrt() - noise) / READING_STEP).round()
    keys, entry = (level.long() * 2**16 + rung.long()).unique(return_inverse=True)
    noise, root = least * ((keys % 2**16).double() * NOISE_STEP).exp(), (keys >> 16).double()
    y = root.sign() * ((root.abs() * READING_STEP + noise).square() - noise.square())
    parts = [_poles(*pair, excess) for pair in zip(y.split(512), noise.split(512), strict=True)]
    photons, shifts = (torch.cat(part).T[:, entry] for part in zip(*parts, strict=True))
    return photons, shifts


def _poles(y: Tensor, noise: Tensor, excess: float) -> tuple[Tensor, Tensor]:
    """One row of poles for each reading, fitted over the rates that could have given it."""
    y, noise = y[:, None], noise[:, None]
    signal = y.clamp_min(1e-9)
    spread = 3 * (excess * (signal + 1) + noise.square()).sqrt()
    low, high = 0.02 + (signal - spread).clamp_min(0).square() / signal, signal + spread
    angles = (torch.arange(2 * POLES, dtype=y.dtype, device="cpu") + 0.5) * (math.pi / 2 / POLES)
    centre = (low * high).sqrt()
    nodes = (low / high) ** (angles.cos() / 2)  # Chebyshev's, in units of the centre

    top = float(high.max())
    numbers = torch.arange(int(top + 7 * top**0.5) + 8, dtype=y.dtype, device="cpu")
    logs = _log_density(y, numbers, noise, excess) - (numbers + 1).lgamma()
    chances = (logs[:, None] + numbers * (nodes * centre).log()[..., None]).softmax(-1)
    values = chances @ numbers / (nodes * centre)  # Z'/Z

    # Written with q = shift / (shift + centre), the interpolation is a Gauss rule on 0..1, whose
    # moments are divided differences of the values.
    gaps = nodes[:, None] - nodes[..., None] + torch.eye(2 * POLES, device="cpu")
    masses = values / gaps.prod(-1) * (1 - nodes) ** (2 * POLES - 1)
    q, weights = _gauss_rule(nodes / (nodes - 1), masses)
    weights = weights * (q[..., None] + (1 - q[..., None]) * nodes[:, None]).prod(-1)
    scale = centre / (1 - q).clamp_min(1e-12)
    return weights * scale, q * scale


def _gauss_rule(places: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes and weights that have the same moments, by Stieltjes' recurrence."""
    matrix = places.new_zeros(len(places), POLES, POLES)
    total = norm = masses.sum(1, keepdim=True).clamp_min(1e-200)
    before, current, ratio = torch.zeros_like(places), torch.ones_like(places), 0 * total
    for k in range(POLES):
        centre = ((masses * places * current.square()).sum(1, keepdim=True) / norm).clamp(0, 1)
        matrix[:, k, k], matrix[:, k, k - 1] = centre[:, 0], ratio[:, 0].sqrt()
        before, current = current, (places - centre) * current - ratio * before
        # It reaches zero where fewer poles are already exact.
        ratio = ((masses * current.square()).sum(1, keepdim=True) / norm).clamp(1e-12, 0.25)
        norm = norm * ratio
    nodes, vectors = torch.linalg.eigh(matrix)
    return nodes.clamp(0, 1), total * vectors[:, 0].square()


def _log_density(y: Tensor, numbers: Tensor, noise: Tensor, excess: float) -> Tensor:
    """log p(y | n), up to a term that does not depend on n."""
    if excess < 1.001:
        return -((y - numbers) / noise).square() / 2
    # The n photons give a Gamma-distributed charge. Integrate over its logarithm, about the mode.
    scale, variance = excess - 1, noise.square()
    shape, pull = numbers[1:] / scale, y - variance / scale
    larger = (pull.abs() + (pull.square() + 4 * shape * variance).sqrt()) / 2
    mode = larger.where(pull > 0, shape * variance / larger)
    width, steps = (
        (shape + mode.square() / variance).rsqrt(),
        torch.arange(-18, 13, device="cpu").to(y) / 5,
    )
    logs = mode.log()[..., None] + width[..., None] * steps.sinh()
    charge = logs.exp()
    terms = shape[:, None] * logs - charge / scale + steps.cosh().log()
    terms -= ((y[..., None] - charge) / noise[..., None]).square_() / 2
    lit = terms.logsumexp(-1) + (width / 5).log() - shape.lgamma() - shape * math.log(scale)
    return torch.cat([-y.square() / variance / 2, lit], 1)
