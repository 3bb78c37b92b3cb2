"""The loop's answer for one image: its mean, its error bars, and samples."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial

import torch
from torch import Tensor

from ...numerics.smoothing import SCALES
from ...priors.learned.network import Belief, LoopNetwork
from . import update
from .problem import TINY, Problem, total
from .rounds import State, advance, rounds_for

SETTLED = 1.5  # the RMS change in the last round, in stds, whether it drifts or oscillates
AVERAGED = 4  # rounds, and at most half of them
MOST = 100  # iterations of a sample's update
BATCH = 2**17  # pixels of samples that are drawn together


def _is_bright(problem: Problem) -> Tensor:
    """Whether the typical photon is in a bright pixel."""
    signal = problem.signal(problem.start)
    photons = problem.linearise(signal)[1] * signal.square()
    return problem.total(photons.square()) > update.BRIGHT * problem.total(photons)


class Solution:
    """Runs the loop, for at most `most` rounds. `tell` gets the rounds done, and their number.

    A change of no more than `least` does not count against convergence.
    """

    flicker: Tensor | None = None  # the relative std of each frame's own brightness, in a movie

    def __init__(
        self,
        network: LoopNetwork,
        problem: Problem,
        most: int | None = None,
        tell: Callable[[int, int], object] = lambda *_: None,
        least: Tensor | float = 0.0,
    ) -> None:
        self.problem, self.rounds = problem, min(rounds_for(problem), most or 2**30)
        moved, last, belief = self._run(network, tell)
        self.hidden, scales = (
            belief.view.hidden.clamp_min(0) / belief.view.exposure,
            SCALES[problem.axes],
        )
        mean, haze = self._fitted(last)
        own, sizes = belief.std(mean), belief.spread(mean)
        std = own.hypot(haze)
        self.change = (
            problem.mean(moved.square() / (std.square() + least**2)).sqrt().flatten().tolist()
        )
        if not problem.blurred:
            mean, std = update.bounded(problem, mean, std)
            mean = self._cleared(self._scaled(mean))[0]
        factor = (std / own).clamp_max_(1)
        # Errors with one size for a whole image, which no local field has, as shares of the std.
        self.shared = [(haze / std).clamp_max_(1)]
        self.covariance = update.Covariance([size.mul_(factor) for size in sizes], scales)
        self.bend = std  # what samples are skewed by
        self.revise(mean, std)

    def _run(
        self, network: LoopNetwork, tell: Callable[[int, int], object]
    ) -> tuple[Tensor, Tensor, Belief]:
        """What the last round changed, the image, and the last belief."""
        problem, state = self.problem, State(self.problem.start, self.problem.start)
        if problem.blurred:
            problem.lengthen(_is_bright(problem))
        recent = deque([state.x], AVERAGED)
        for done in range(1, self.rounds + 1):
            belief = None  # the last round's maps would double the memory
            state, belief = advance(network, problem, state)
            recent.append(state.x)
            tell(done, self.rounds)
        assert belief
        # Rounds see the image turned different ways, so their mean is better than any one of them.
        count = min(AVERAGED, max(self.rounds // 2, 1))
        return recent[-1] - recent[-2], torch.stack(list(recent)[-count:]).mean(0), belief

    def _fitted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x with as much light as the data has, and the std of the part that other noise hides."""
        x = self._cleared(self._scaled(x))[0]
        return self._cleared(self._scaled(x))

    def revise(self, mean: Tensor, std: Tensor) -> None:
        """Take this mean and std, with all that follows from them."""
        self.mean, self.std, signal = mean, std, self.problem.signal(mean)
        self.pull = self.problem.linearise(signal)[1] * signal
        self.precision = self.problem.total(self.pull * signal) + 1  # of the overall brightness

    def halve(self, change: Tensor) -> None:
        """Give even odds to this mean, and to one that differs from it by `change`."""
        half = change / 2
        std = self.std.hypot(half)
        self.shared = [*(share * self.std / std for share in self.shared), half / std]
        self.bend = self.bend.hypot(half)
        self.revise(self.mean + half, std)

    def _modes(self) -> Iterator[Tensor]:
        """The `shared` errors, less their part in the overall brightness."""
        for share in self.shared:
            mode = share * self.std
            seen = self.problem.total(self.pull * self.problem.operator.forward(mode))
            yield mode - self.mean * (seen / self.precision)

    def blend(self, mean: Tensor, std: Tensor, share: Tensor) -> None:
        """Take this share of another answer for the same data."""
        factor = self.std.lerp(std, share) / self.std
        self.covariance.prolong(factor, 0.0)
        self.bend = self.bend * factor
        self.revise(self._scaled(self.mean.lerp(mean, share)), self.std * factor)

    def for_movie(self, problem: Problem, mean: Tensor, lasting: Tensor, own: Tensor) -> None:
        """From a solution for pooled frames, to one for the `problem` that they were pooled from.

        One error, of std `lasting`, is shared by the frames of a pool. The other is each one's own.
        """
        signal = problem.signal(mean)
        pooled = self.precision.sum() / ((problem.linearise(signal)[1] * signal.square()).sum() + 1)
        span = round(float(pooled.clamp(1, len(mean))) / (2 * math.pi**0.5), 1)
        factor, std = lasting / self.std, lasting.hypot(own)
        self.covariance.prolong(factor, span)
        self.covariance.fields += update.Covariance([own], SCALES[2][2:3]).fields
        problem.iterations = self.problem.iterations
        self.problem, self.bend = problem, (self.bend * factor).hypot(own)
        self.revise(self._cleared(self._scaled(mean))[0], std)

    def _scaled(self, x: Tensor) -> Tensor:
        """With the overall brightness that the data asks for.

        Over a million pixels, the network's least bias would be many stds of the total.
        """
        signal, sums = self.problem.signal(x), self.problem.total
        score, information = self.problem.linearise(signal)
        known = sums(information * signal.square())
        own = known / sums(information * signal * (signal + self.problem.shift)).clamp_min(TINY)
        # Jeffreys' half a photon keeps an empty image above zero. Other noise makes a step timid.
        step = (sums(score * signal) + own / 2) / (known + 1 - own + 1e-3)
        return x * (1 + step.clamp(-0.8, 20))

    def _cleared(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """With as much light as the data has where other noise hides it, and the std of that.

        The network cannot tell a faint haze there from none, but all their pixels together can.
        """
        problem, dark = self.problem, x * self.hidden / (x + self.hidden)
        signal = problem.signal(x)
        (score, information), level = problem.linearise(signal), signal + problem.shift
        lack, noise = problem.total(score * level), problem.total(information * level.square())
        reach = problem.total(information * level * problem.signal(dark))
        gain = reach / (reach.square() + noise + TINY)
        return x + dark * (lack * gain).clamp(-0.9, 2), dark * gain * noise.sqrt()

    def samples(self, count: int, generator: torch.Generator) -> Iterator[Tensor]:
        """Independent ones. The prior has no say in their overall brightness."""
        problem, x = self.problem, self.mean
        most = 1 if len(x) > 1 else max(BATCH // x.numel(), 1)

        def normal(size: int) -> Tensor:
            shape = size * len(self.precision), *self.precision.shape[1:]
            return x.new_empty(shape).normal_(generator=generator)

        for size in [most] * (count // most) + [count % most] * bool(count % most):
            error = update.errors(problem, x, self.covariance, size * len(x), generator)
            for share in self.shared:
                error = error.addcmul_(share * self.std, normal(size))
            drawn = update.skewed(x, error, self.bend)
            if problem.iterations > Problem.iterations:  # such data would notice the bend
                drawn = update.restored(problem, drawn, x + error, self.covariance)
            noise = normal(size)
            change = problem.total(self.pull * problem.operator.forward(drawn - x))
            surplus = (1 + change / self.precision).clamp_min(0.1)
            drawn = drawn * ((noise * self.precision.rsqrt()).exp() / surplus)
            if self.flicker is not None:
                own = torch.empty_like(self.flicker).normal_(generator=generator)
                drawn = drawn * (own * self.flicker).exp()
            yield from drawn.split(len(x))

    def exact_sample(self, generator: torch.Generator) -> Tensor:
        """One whose update has converged, so that it fits the data as well as the truth does.

        Where the data is far more precise than the belief, that takes many more iterations than
        the error bars of pixels need. The sign is an error nearly as large as the data's noise.
        """
        problem, sample = self.problem, next(self.samples(1, generator))
        information = problem.linearise(problem.signal(self.mean))[1]
        seen = information * problem.operator.forward(sample - self.mean).square()
        if (problem.total(seen) < 0.75 * problem.total(information > 0)).all():
            return sample
        thorough = copy(self)
        thorough.problem = copy(problem)
        thorough.problem.iterations, thorough.problem.brief = MOST, None
        return next(thorough.samples(1, generator))

    def covariance_of(self, weights: Tensor) -> Tensor:
        """That of each pixel with a weighted sum, before the overall brightness is set free."""
        return update.covariance_of(self.problem, self.mean, self.covariance, weights)

    def freed(self, matrix: Tensor, sums: Callable[[Tensor], Tensor]) -> Tensor:
        """The covariance matrices of each image's `sums`, from what they are before that."""
        back = self.problem.operator.adjoint(self.pull)
        linked, precision = self.covariance_of(back), self.precision.view(-1, 1, 1)
        share, cross = sums(self.mean)[..., None] / precision, sums(linked)[..., None]
        whole = self.problem.total(back * linked).clamp_min(0).view(-1, 1, 1) + precision
        for mode in map(sums, self._modes()):
            matrix = matrix + mode[..., None] * mode[..., None, :]
        return matrix - share * cross.mT - cross * share.mT + whole * share * share.mT

    def std_of(self, weights: Tensor) -> Tensor:
        """Of each image's sum with these weights, worked out with no sampling."""
        problem, light = self.problem, self.problem.total(weights * self.mean)
        signal = problem.signal(self.mean)
        information, level = problem.linearise(signal)[1], signal + problem.shift
        # If the data is evenly exposed, its own total gives the sum, and only its noise is left.
        back = problem.operator.adjoint(information * level)
        sums = partial(total, like=back) if problem.by_frame else problem.total
        seen = sums(back * self.mean)
        share = (sums(weights * self.mean) / seen).where(seen > 0, 0)  # a frame may be dropped
        noise = sums(information * level.square()) + len(light) / len(share)
        variance = problem.total(share.square() * noise)
        uneven = problem.total(((weights - share * back) * self.std).abs()) > 0.1 * variance.sqrt()
        if uneven.any():
            rest = weights - problem.operator.adjoint(self.pull) * (light / self.precision)
            unsure = problem.total(rest * self.covariance_of(rest)).clamp_min(0)
            for mode in self._modes():
                unsure = unsure + problem.total(weights * mode).square()
            variance = (light.square() / self.precision + unsure).where(uneven, variance)
        return variance.sqrt().flatten()
