"""What a call asks for, and how that becomes the settings of a job."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .. import samplers
from ..compat.checkpoints import Rules
from ..likelihoods import Likelihood, rough
from ..methods.auto import candidates, extra_memory
from ..methods.recorder import Extras, evaluate
from ..methods.registry import method_for
from ..methods.settings import Settings
from ..posterior import Posterior
from ..priors import Prior
from ..run.checkpoint import Checkpoint
from ..run.ranks import Ranks
from ..samplers import Sampler
from ..stats.apertures import Apertures, Groups
from ..support import checks, memory
from ..support.checks import Array
from .data import Data


@dataclass
class Request:
    """These are arguments of `reconstruct`, which are checked here."""

    prior: str | Prior
    sampler: str | Sampler
    gradients: int | None
    chains: int | None
    spacing: Sequence[float] | None
    track: Any
    samples: int
    start: Array | None
    analyse: bool
    truth: Array | None
    tile: int | None

    def __post_init__(self) -> None:
        if self.truth is not None and not self.analyse:
            raise ValueError("truth is only used by the analyses. Pass analyse=True as well.")
        if not isinstance(self.track, Mapping | None):
            raise TypeError('track must be a dictionary, such as {"core": lambda x: x[:8].sum()}.')
        self.track = dict(self.track or {})
        for name, function in self.track.items():
            if not isinstance(name, str) or not callable(function):
                raise TypeError(f"track must map names to functions, not {name!r} to {function!r}.")
        self.regions = {name: f for name, f in self.track.items() if hasattr(f, "members")}
        self.method = samplers.resolve(self.sampler)
        self.asked = None if self.sampler == "auto" else self.method
        for name, least in (("gradients", 1), ("chains", 1), ("tile", 8)):
            if getattr(self, name) is not None:
                setattr(self, name, checks.integer(getattr(self, name), name, least))
        self.samples = checks.integer(self.samples, "samples", 0)

    def tiled(self, data: Data, ranks: Ranks, saved: Checkpoint | None) -> Data:
        """The data in tiles, if it needs them and the request allows them."""
        single = self.analyse or self.start is not None
        if data.framed and single:
            raise ValueError("analyse and start take a single image. Pass one frame at a time.")
        if single or self.samples or len(self.regions) < len(self.track):
            if self.tile or data.scene:
                raise ValueError(
                    "Tiles keep no samples or analyses, take no start, and track only Regions."
                )
            return data
        chains = max((self.chains or 1) // (1 if self.tile else ranks.size), 1)
        extra = self.method.extra_memory + extra_memory(self.prior, self.asked)
        return data.in_tiles(self.tile, chains, extra, ranks, saved)

    def settings(self, data: Data, ranks: Ranks, rules: Rules) -> Settings:
        """Checked against the data, the budget and the free memory."""
        sharing = 1 if data.framed or data.tiling else ranks.size
        chains, first = self.chains or sharing, data.first()
        if chains % sharing:
            raise ValueError(f"chains must be a multiple of the {sharing} processes, not {chains}.")
        size = data.pixels(), chains // sharing, self.samples, memory.free_on(data.device)
        roomy = memory.fits(*size, extra_memory("auto", None))  # for the network, in "auto"
        roomy &= self.gradients is None or self.gradients >= rules.network_budget * chains
        extras, start = self._extras(data, first), _image(self.start, "start", first)
        priors = candidates(self.prior, self.spacing, self.asked, first, roomy, data.movie, rules)
        settings = Settings(
            priors, self.asked, self.gradients, chains, start, extras, data.movie, rules
        )
        for prior in priors:
            posterior = Posterior(first, prior)
            if prior is priors[0] or self.asked:
                method_for(prior, self.asked).check(posterior, settings)
        memory.require(*size, self.method.extra_memory + max(one.extra_memory for one in priors))
        return settings

    def _extras(self, data: Data, first: Likelihood) -> Extras:
        regions = {
            name: Apertures(
                Groups(*one.members(data.shape)), one.shape_in(data.shape), one.identity, data.movie
            )
            for name, one in self.regions.items()
        }
        if data.movie and any(len(one.shape) != 2 for one in regions.values()):
            raise ValueError("A movie's regions must be flat: give the labels of one frame.")
        for name in self.track.keys() - regions.keys():  # so that a faulty one fails at once
            evaluate(self.track[name], rough.rough_image(first)[None])
        track = {
            n: regions.get(n, f) for n, f in self.track.items() if not (data.movie and n in regions)
        }
        return Extras(
            True, track, self.samples, self.analyse, _image(self.truth, "truth", first), regions
        )


def _image(values: Array | None, name: str, likelihood: Likelihood) -> Tensor | None:
    if values is None:
        return None
    image = checks.non_negative(checks.as_tensor(values, name), name)
    if tuple(image.shape) != likelihood.shape:
        raise ValueError(
            f"{name} has shape {tuple(image.shape)}, but the image has {likelihood.shape}."
        )
    return image.to(likelihood.counts)
