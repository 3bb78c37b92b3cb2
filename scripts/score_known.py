"""Samplers against exact posteriors, for a prior whose denoiser and energy are both known.

    python scripts/score_known.py [denoiser] [diffusion] [energy] [diffpir] [dps]

The last two are deepinv's, on Poisson data with a blur. Each gets the best of six settings.
"""

import argparse
import warnings

import torch
from common import known_prior
from common.markdown import row, table

import photonsample as ps

SAMPLES = 48  # of deepinv's samplers


def ours(form: str) -> None:
    """A row for each case."""
    for name, (known, likelihood, case) in known_prior.cases().items():
        peak = float(case["peak"])
        prior = {
            "denoiser": ps.PnP(known.denoise, peak=peak, scale="linear"),
            "diffusion": ps.Diffusion(
                known_prior.as_diffusion(known.denoise), known_prior.ALPHAS, peak=peak
            ),
            "energy": ps.Energy(known.energy, peak=peak),
        }[form]
        result, kept = (
            ps.reconstruct(likelihood, prior, seed=0, progress=False, samples=n) for n in (0, 200)
        )
        errors = (
            *known_prior.errors(result.mean, result.std, case),
            known_prior.block_error(kept.samples, case),
        )
        row(form, name, *(f"{error:.2f}" for error in errors), f"{result.gradients:,}")


def theirs(form: str, name: str = "blurred") -> None:
    """They take the noise to be Gaussian, with the variance of the mean count."""
    import deepinv

    known, likelihood, case = known_prior.cases()[name]
    peak, psf = float(case["peak"]), torch.tensor(case["psf"]).float()[None, None]
    data = (likelihood.counts / peak).expand(SAMPLES, -1, -1, -1)
    sigma = float(likelihood.counts.mean().sqrt()) / peak
    physics = deepinv.physics.BlurFFT(
        (1, 32, 32), psf, noise_model=deepinv.physics.GaussianNoise(sigma)
    )

    class Denoiser(deepinv.models.Denoiser):
        calls = 0

        def forward(self, x, sigma, **_):
            self.calls += len(x)
            return known.denoise(x, sigma)

    rows = []
    for setting in {"diffpir": (0.3, 1, 2, 4, 8, 16), "dps": (0.3, 1, 2, 4, 8, 16)}[form]:
        torch.manual_seed(0)
        model, fidelity = Denoiser(), deepinv.optim.L2()
        if form == "diffpir":
            sampler = deepinv.sampling.DiffPIR(model, fidelity, sigma, lambda_=setting, zeta=1.0)
        else:
            sampler = deepinv.sampling.DPS(
                model, num_steps=200, weight=setting, dtype=torch.float32
            )
        samples = peak * sampler(data, physics).detach().float()
        errors = known_prior.errors(samples.mean(0), samples.std(0), case)
        rows.append((*errors, known_prior.block_error(samples, case), model.calls))
    *errors, calls = min((one for one in rows if one[0] == one[0]), key=lambda one: one[0] + one[1])
    row(form, name, *(f"{error:.2f}" for error in errors), f"{calls:,}")


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "forms", nargs="*", default=["denoiser", "diffusion", "energy", "diffpir", "dps"]
    )
    warnings.simplefilter("ignore", UserWarning)
    table("Form", "Case", "Mean", "Std", "Blocks", "Calls")
    for form in parser.parse_args().forms:
        (theirs if form in ("diffpir", "dps") else ours)(form)


if __name__ == "__main__":
    main()
