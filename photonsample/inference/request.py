"""What a call asks for, and how that becomes the settings of a job."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .. import samplers
from ..compat.checkpoints import Rules
from ..likelihoods import Likelihood, rough
from ..methods.auto import candidates, extra_memory
from ..methods.recorder import Extras, Function, evaluate
from ..methods.registry import method_for
from ..methods.settings import Settings
from ..posterior import Posterior
from ..priors import Prior
from ..priors.variation import Variation
from ..run.checkpoint import Checkpoint
from ..run.ranks import Ranks
from ..samplers import Sampler
from ..space import Space
from ..stats.apertures import Apertures, Groups
from ..support import checks, memory
from ..support.checks import Array
from ..support.copies import clone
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
        if data.space.lead and self.analyse:
            raise ValueError("analyse takes one channel of a single image. Pass one at a time.")
        if single or self.samples or len(self.regions) < len(self.track):
            if self.tile or data.scene:
                raise ValueError(
                    "Tiles keep no samples or analyses, take no start, and track only Regions."
                )
            return data
        chains = max((self.chains or 1) // (1 if self.tile else ranks.size), 1)
        extra = self.method.extra_memory + extra_memory(self.prior, self.asked)
        return data.in_tiles(self.tile, chains, extra, ranks, saved)

    def settings(self, data: Data, ranks: Ranks, saved: Checkpoint | None) -> tuple[Data, Settings]:
        """Checked against the data, the budget and the free memory, which also sets the batches."""
        sharing, rules = (
            1 if data.count or data.tiling else ranks.size,
            Rules.of(saved.content if saved else {}),
        )
        chains, first = self.chains or sharing, data.first()
        if chains % sharing:
            raise ValueError(f"chains must be a multiple of the {sharing} processes, not {chains}.")
        size = data.pixels(), chains // sharing, self.samples, memory.free_on(data.device)
        roomy = memory.fits(*size, extra_memory("auto", None))  # for the network, in "auto"
        roomy &= self.gradients is None or self.gradients >= rules.network_budget * chains
        priors = candidates(self.prior, self.spacing, self.asked, first, roomy, rules)
        priors = [_spaced(prior, data) for prior in priors]
        start, extras = _image(self.start, "start", data), self._extras(data, first)
        settings = Settings(priors, self.asked, self.gradients, chains, start, extras, rules)
        for prior in priors:
            posterior = Posterior(first if prior.colour else first.images()[0], prior)
            if prior is priors[0] or self.asked:
                method_for(prior, self.asked).check(posterior, settings)
        extra = self.method.extra_memory + max(one.extra_memory for one in priors)
        memory.require(*size, extra)
        together = priors[0].batches and method_for(priors[0], self.asked).batches
        together &= not data.space.timed and first.apart == first.space.lead
        together &= len(priors) == 1 or priors[0].offers == "unrolled"
        room = size[-1] // memory.needed(1, *size[1:3], extra) if together else 0
        return data.in_batches(room, ranks, saved), settings

    def _extras(self, data: Data, first: Likelihood) -> Extras:
        space, regions = data.space, {}
        own = data.order[0].without("b") if data.order else space.without("b")
        for name, given in self.regions.items():
            one = given if data.order is None else given.in_standard_order(own.spatial)
            members, shape = Groups(*one.members(space.image)), one.shape_in(space.image)
            regions[name] = Apertures(members, shape, one.identity, space)
        if space.timed and any(len(one.shape) != 2 for one in regions.values()):
            raise ValueError("A movie's regions must be flat: give the labels of one frame.")
        own = own if own.timed else own.without("t")
        track = {n: regions.get(n) or _on_each(f, own) for n, f in self.track.items()}
        for name in self.track.keys() - regions.keys():  # so that a faulty one fails at once
            evaluate(track[name], rough.rough_image(first)[None])
        track = {name: f for name, f in track.items() if not (space.timed and name in regions)}
        return Extras(
            True, track, self.samples, self.analyse, _image(self.truth, "truth", data), regions
        )


def _on_each(function: Function, image: Space) -> Function:
    """A user's function of one image with its channels, in their order of axes, for a batch too."""

    @functools.wraps(function)
    def wrapped(x: Tensor) -> Tensor | float:
        given = image.restored(x)
        return evaluate(function, given) if x.ndim > len(image.shape) else function(given)

    return wrapped


def _spaced(prior: Prior, data: Data) -> Prior:
    """With its spacing, which follows the user's order of axes, in the standard order."""
    letters = (
        [k for k in data.order[0].axes if k in data.order[0].spatial + "t" * data.space.timed]
        if data.order
        else []
    )
    if (
        not isinstance(prior, Variation)
        or len(prior.spacing or ()) != len(letters)
        or not prior.spacing
    ):
        return prior
    sizes, twin = dict(zip(letters, prior.spacing, strict=True)), clone(prior)
    twin.space([sizes[letter] for letter in "tzyx" if letter in sizes])
    return twin


def _image(values: Array | None, name: str, data: Data) -> Tensor | None:
    if values is None:
        return None
    image = checks.non_negative(checks.as_tensor(values, name), name)
    own = data.order[0] if data.order and not data.listed else data.space
    if tuple(image.shape) != own.shape:
        raise ValueError(f"{name} has shape {tuple(image.shape)}, but the image has {own.shape}.")
    return own.standardised(image).to(data.device, data.wholes[0].counts.dtype)
