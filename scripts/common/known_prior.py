"""A prior with heavy tails whose denoiser, potential and posterior are all known exactly.

Each Haar coefficient of the image is drawn from a mixture of two centred Gaussians, wider at the
coarser levels. With three channels, the coefficients are those of brightness and of two colour
differences. Images are shaped (batch, channels, side, side), and lie about 0.5.
"""

from pathlib import Path

import numpy as np
import torch

import photonsample as ps

SIDE = 32
OPPONENT = torch.tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / torch.tensor([[3], [2], [6]]).sqrt()


def haar(side):
    """The one-level transform of this length, as a matrix."""
    pairs = torch.eye(side // 2)
    return torch.cat([torch.kron(pairs, torch.tensor([[1.0, s]])) for s in (1, -1)]) / 2**0.5


class KnownPrior:
    def __init__(self, channels=1, busy=0.15, size=1.0):
        level = torch.zeros(SIDE, SIDE)
        for k in range(1, 6):
            level[: SIDE >> k, : SIDE >> k] = k
        colour = torch.tensor([1.5, 0.45, 0.3] if channels == 3 else [1.0])[:, None, None]
        wide = size * colour * 0.13 * 1.9 ** level.clamp_max(3)
        self.stds = torch.stack([0.12 * wide, wide])[:, None]
        self.log_shares = torch.tensor([1 - busy, busy]).log().view(2, 1, 1, 1, 1)
        self.mix = OPPONENT if channels == 3 else torch.ones(1, 1)
        self.steps = [haar(SIDE >> k) for k in range(5)]

    def analyse(self, x):
        c = torch.einsum("kc,bchw->bkhw", self.mix.to(x), x)
        for m in self.steps:
            n, m = len(m), m.to(x)
            c[..., :n, :n] = m @ c[..., :n, :n].clone() @ m.T
        return c

    def compose(self, c):
        c = c.clone()
        for m in reversed(self.steps):
            n, m = len(m), m.to(c)
            c[..., :n, :n] = m.T @ c[..., :n, :n].clone() @ m
        return torch.einsum("kc,bkhw->bchw", self.mix.to(c), c)

    def log_terms(self, c, sigma):
        variance = self.stds.to(c) ** 2 + sigma**2
        return self.log_shares.to(c) - 0.5 * (c**2 / variance + variance.log()), variance

    def denoise(self, x, sigma):
        """E[clean | x], where x is clean plus white noise of std sigma."""
        sigma = torch.as_tensor(sigma).to(x).reshape(-1, 1, 1, 1)
        c = self.analyse(x - 0.5)
        terms, variance = self.log_terms(c, sigma)
        return 0.5 + self.compose(c * (terms.softmax(0) * (1 - sigma**2 / variance)).sum(0))

    def energy(self, x):
        """Minus the log density, one value for each image."""
        return -self.log_terms(self.analyse(x - 0.5), 0.0)[0].logsumexp(0).flatten(1).sum(1)

    def draw(self, generator):
        shape = self.stds.shape[1:]
        busy = torch.rand(shape, generator=generator) < self.log_shares[1].exp()
        return 0.5 + self.compose(
            self.stds[1].where(busy, self.stds[0]) * torch.randn(shape, generator=generator)
        )


ALPHAS = torch.cumprod(1 - torch.linspace(1e-4, 0.02, 1000), 0)  # DDPM's schedule


def as_diffusion(denoise, predicts="noise"):
    """The same prior as a DDPM gives it: on images from -1 to 1, at whole timesteps."""

    def predict(x, t):
        alpha = ALPHAS.to(x)[t].reshape(-1, 1, 1, 1)
        sigma, noisy = ((1 - alpha) / alpha).sqrt(), x / alpha.sqrt()
        image = 2 * denoise((noisy + 1) / 2, sigma / 2) - 1
        noise = (noisy - image) / sigma
        v = alpha.sqrt() * noise - (1 - alpha).sqrt() * image
        return {"noise": noise, "v": v, "image": image}[predicts]

    return predict


def cases():
    """By name: the prior, the likelihood, and the peak with the exact mean, std and blocks."""
    found = {}
    with np.load(Path(__file__).parents[2] / "tests/data/reference/known-prior.npz") as stored:
        for key in stored:
            name, part = key.split("/")
            found.setdefault(name, {})[part] = stored[key]
    return {name: (*_problem(case), case) for name, case in found.items()}


def _problem(case):
    data, operator = case["data"], ps.Mask(case["seen"][0])
    if case["psf"].size > 1:
        operator = operator @ ps.Blur(case["psf"], "periodic")
    prior = KnownPrior(len(data), float(case["busy"]), float(case["size"]))
    if case["trials"]:
        return prior, ps.Binomial(data, int(case["trials"]), operator, axes="cyx")
    return prior, ps.Poisson(data, operator, axes="cyx")


def errors(mean, std, case):
    """The RMS error of the mean, in exact stds, and the RMS relative error of the std."""
    mean, std = (np.asarray(one) / case["std"] for one in (mean, std))
    return [float(np.sqrt(np.mean(x**2))) for x in (mean - case["mean"] / case["std"], std - 1)]


def block_error(samples, case):
    """That of the stds of 8 × 8 means."""
    stds = torch.nn.functional.avg_pool2d(samples, 8).std(0).numpy()
    return float(np.sqrt(np.mean((stds / case["blocks"] - 1) ** 2)))
