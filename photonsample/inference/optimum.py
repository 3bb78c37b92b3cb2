"""The maximum a posteriori image."""

import math
import warnings

import torch
from torch import Tensor

from .. import backends
from ..backends.native import Kernels
from ..likelihoods import Likelihood, rough
from ..methods.chain.method import find_weight
from ..posterior import Posterior, placed
from ..priors import TV, Prior, resolve
from ..priors.variation import Variation
from ..run.ranks import Ranks
from ..run.runner import Runner
from ..samplers import Kinetic
from ..support import checks, modes
from ..support.archive import Tree

CHECK = 25  # iterations between tests of convergence


@modes.plain()
def map_estimate(
    likelihood: Likelihood,
    prior: str | Prior = "tv",
    *,
    iterations: int = 5000,
    tolerance: float = 2e-4,
    seed: int | None = 0,
    device: str | torch.device | None = None,
) -> Tensor:
    """The most probable image. It has no error bars, and in dim light is worse than the mean.

    TV on the linear scale is a convex problem, which PIDAL solves until its relative residuals
    are below `tolerance`. Any other prior gets a local optimum, from the kinetic sampler with its
    noise turned off. `seed` matters only if the weight has to be estimated first.
    """
    data, prior = placed(likelihood, device), resolve(prior)
    restored = likelihood.order[0].restored if likelihood.order else lambda x: x
    if data.space.size("b") or (data.apart and isinstance(prior, Variation)):
        options: Tree = {"iterations": iterations, "tolerance": tolerance, "seed": seed}
        parts = (data.cut((k,)) for k in range(data.shape[0]))
        return restored(torch.stack([map_estimate(one, prior, **options) for one in parts]))
    posterior = Posterior(data, prior)
    if posterior.prior.offers not in Kinetic.takes:
        raise ValueError(
            f'The prior "{posterior.prior.name}" has no most probable image. Use ps.reconstruct.'
        )
    iterations = checks.integer(iterations, "iterations")
    tolerance = checks.positive(tolerance, "tolerance")
    runner = Runner(seed, posterior.likelihood.counts.device, Ranks(), False, None)
    with runner.running():
        if posterior.prior.given_weight is None and not all(find_weight(posterior, runner).settled):
            warnings.warn(
                "The prior's weight did not settle. Give the prior a weight.", stacklevel=2
            )
        if isinstance(posterior.prior, TV) and posterior.prior.scale == "linear":
            x, residual = _pidal(posterior.likelihood, posterior.prior, iterations, tolerance)
        else:
            x, residual = _descend(
                posterior, min(iterations, posterior.prior.cap or iterations), tolerance
            )
    if not x.isfinite().all():
        raise FloatingPointError(f"The optimisation diverged. {posterior.prior.remedy}")
    if residual > tolerance:
        warnings.warn(
            f"map_estimate stopped at a residual of {residual:.2g}, above its tolerance. "
            "Allow more iterations.",
            stacklevel=2,
        )
    return restored(x)


def _pidal(
    likelihood: Likelihood, prior: TV, iterations: int, tolerance: float
) -> tuple[Tensor, float]:
    """ADMM with one copy of the image each for the data, TV and positivity.

    From Figueiredo and Bioucas-Dias (2010). The penalty is tuned to balance the two residuals.
    """
    operator, offset = likelihood.operator, likelihood.offset
    norm = rough.squared_norm(likelihood)  # the data's copy is weighed as if A had norm 1
    x = rough.rough_image(likelihood)
    penalty = 5 * float(prior.weight) / likelihood.level
    sources = [operator(x), x, x]
    copies, duals = list(sources), [torch.zeros_like(source) for source in sources]
    field, residual = None, math.inf

    def length(parts: list[Tensor]) -> float:
        squares = [float(part.double().square().sum()) for part in parts]
        return math.sqrt(squares[0] / norm + squares[1] + squares[2]) + 1e-30

    for iteration in range(1, iterations + 1):
        before = copies
        targets = [source + dual for source, dual in zip(sources, duals, strict=True)]
        pull, field = prior.dual(targets[1], 1 / penalty, 3, field)
        copies = [
            likelihood.prox(targets[0] + offset, norm / penalty) - offset,
            targets[1] - pull / penalty,
            targets[2].clamp_min(0),
        ]
        duals = [target - copy for target, copy in zip(targets, copies, strict=True)]
        goals = [copy - dual for copy, dual in zip(copies, duals, strict=True)]
        x = operator.solve(operator.adjoint(goals[0]) + norm * (goals[1] + goals[2]), 2 * norm, x)
        sources = [operator(x), x, x]
        if iteration % CHECK == 0:
            size = max(length(copies), 0.01 * likelihood.level * x.numel() ** 0.5)
            primal = length([a - b for a, b in zip(sources, copies, strict=True)]) / size
            dual = length([a - b for a, b in zip(before, copies, strict=True)]) / length(duals)
            residual = max(10 * primal, dual)
            if residual <= tolerance:
                break
            if not 0.2 < 10 * primal / dual < 5 and iteration < iterations / 2:
                factor = 2.0 if 10 * primal > dual else 0.5
                penalty, duals = penalty * factor, [dual / factor for dual in duals]
    return x.clamp_min(0), residual


def _descend(posterior: Posterior, iterations: int, tolerance: float) -> tuple[Tensor, float]:
    chain = Kinetic(step=0.15, friction=2 * posterior.prior.friction).start(posterior)
    # It may end too soon to repay torch.compile.
    backend = backends.fastest(chain) if Kernels.covers(chain) else backends.Backend(chain)
    silence = chain.u.new_zeros(1, *chain.u.shape)
    x, residual = posterior.image(chain.u).clone(), math.inf
    for iteration in range(1, iterations + 1):
        backend.advance(silence)
        if iteration % 5 == 0:
            chain.adapt(iteration, iterations)
        if iteration % 40 == 0 or iteration == iterations:
            last, x = x, posterior.image(chain.u).clone()
            residual = float((x - last).norm() / x.norm().clamp_min(1e-30)) / 40
            if not residual > tolerance:
                break
    return x[0], residual
