"""The sum of all the decays of an image, which shows what they have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage, optimize, signal

GAPS = (0.0, 0.1, 0.3, 1.0, 100.0)  # from the end of the bins to the next pulse, in windows
LONGEST = 0.88 ** np.arange(30)  # the bounds on the lifetimes that are tried, in windows
HIDDEN = 1.5  # times the longest lifetime that is needed; so long a one may pass for background
SLACK = 2.0  # of deviance
CLEAR = 9.0  # of deviance, by which a gap or a higher level must do better
RUN = 9  # bins
TERMS = 16  # exponentials
EDGE = 0.2  # of the live bins, at each end, may be left out as falling away


class Mixture(NamedTuple):
    """Exponentials on a constant `level`. `mean` weighs their lifetimes by their photons."""

    curve: np.ndarray
    level: float
    deviance: float
    mean: float
    longest: float  # that it was allowed
    unit: float  # of deviance, which is above 1 if the instrument has ripples


def _excess(fits: list[Mixture]) -> np.ndarray:
    """Each one's deviance above the best one's, in that one's unit."""
    best = min(fits, key=lambda one: one.deviance)
    return np.array([(one.deviance - best.deviance) / best.unit for one in fits])


@dataclass(frozen=True)
class Decay:
    """All times are in bins. Only the `live` ones count."""

    response: np.ndarray
    live: np.ndarray
    gap: float = 0.0
    longest: float = 1.0  # of its lifetimes, as a share of the window

    def shapes(self, lifetimes: np.ndarray) -> np.ndarray:
        """The chance of each bin, for each lifetime. What earlier pulses leave is included."""
        bins = len(self.response)
        lags = np.arange(1 - bins, bins) % (bins * (1 + self.gap))
        kernels = np.exp(-lags / lifetimes[:, None])
        curves = signal.fftconvolve(kernels, self.response[None], "valid", 1).clip(0) * self.live
        return np.asarray(curves / (curves.sum(1, keepdims=True) + 1e-300))

    def mixture(self, counts: np.ndarray, level: float | None = None) -> Mixture:
        """The best one, with this `level` if it is given."""
        lifetimes = np.geomspace(0.008, self.longest, TERMS) * len(counts)
        terms, curve = (
            np.c_[self.shapes(lifetimes).T, self.live * (level is None)],
            ndimage.uniform_filter1d(counts, 3),
        )
        known = (level or 0) * self.live
        for _ in range(2):
            # No instrument follows a model to better than a few tenths of a per cent.
            weights = self.live / np.sqrt(curve + 0.3 + (0.003 * curve) ** 2)
            shares = optimize.nnls(
                terms * weights[:, None], (counts - known) * weights, maxiter=1000
            )[0]
            curve = terms @ shares + known
        errors = (counts - curve) * weights
        # A smooth change of the curve trades against runs of bins, and not against single ones.
        unit = max(1, RUN * np.square(ndimage.uniform_filter1d(errors, RUN)).mean())
        mean = float(shares[:-1] @ lifetimes / (shares[:-1].sum() + 1e-30))
        return Mixture(
            curve, float(level or shares[-1]), errors @ errors, mean, lifetimes[-1], unit
        )

    @classmethod
    def of(cls, counts: np.ndarray, response: np.ndarray | None, gaps: Sequence[float]) -> Self:
        """A response that is given may be shifted a little. With none, it is a Gaussian."""
        bins, soft = np.arange(len(counts)), ndimage.gaussian_filter1d(counts, len(counts) / 200)
        rise, lit = int(np.diff(soft).argmax()), np.flatnonzero(counts)
        live = (counts > 0) | (ndimage.median_filter(counts, 7) < 20)
        # Dead bins begin abruptly, unlike the dark before a pulse.
        for side, inner in ((bins < lit[0], lit[:8]), (bins > lit[-1], lit[-8:])):
            live &= ~side | (np.median(counts[inner]) * side.sum() < 15)

        def pulse(x: np.ndarray) -> np.ndarray:
            if response is not None:
                return np.asarray(ndimage.shift(response, x[0], mode="grid-wrap").clip(0))
            return np.exp(-0.5 * ((bins - rise - x[0]) / (0.3 + abs(x[1]))) ** 2)

        def cost(x: np.ndarray) -> float:
            held = x[0] ** 2 * (response is not None)
            return replace(decay, response=pulse(x)).mixture(counts).deviance + held

        best = np.array([0.0] if response is not None else [0.5, len(counts) / 150])
        decay = cls(pulse(best), live, gaps[0])
        for _ in range(2):
            decay, first = decay._trimmed(counts), best + np.eye(len(best) + 1, len(best)) / 2
            steps = {"initial_simplex": first, "xatol": 0.02, "fatol": 0.5}
            best = optimize.minimize(cost, best, method="Nelder-Mead", options=steps).x
            each = [replace(decay, response=pulse(best), gap=gap) for gap in gaps]
            costs = _excess([one.mixture(counts) for one in each]) + CLEAR * np.not_equal(gaps, 0)
            decay = each[costs.argmin()]
        return decay

    def plainest(self, counts: np.ndarray, expected: float | None = None) -> Mixture:
        """With no longer lifetime than the counts need, as that is much like a background.

        Its level is the one that is `expected`, unless they clearly need more.
        """
        shorter = [replace(self, longest=most) for most in LONGEST]
        fits = [one.mixture(counts) for one in shorter]
        if expected is not None and _excess([self.mixture(counts, expected), *fits])[0] < CLEAR:
            fits = [one.mixture(counts, expected) for one in shorter]
        return fits[np.flatnonzero(_excess(fits) <= SLACK)[-1]]

    def ambiguity(self, counts: np.ndarray, chosen: Mixture, gaps: Sequence[float]) -> float:
        """The relative std of its mean, over those of the `gaps` and longest lifetimes that fit.

        A background under a short lifetime looks much like the tail of a long one.
        """
        bounds = LONGEST[LONGEST * len(counts) < HIDDEN * chosen.longest]
        others = [replace(self, gap=gap, longest=most) for gap in gaps for most in bounds]
        fits = [one.mixture(counts) for one in others]
        errors = [(one.mean / chosen.mean - 1) ** 2 for one in fits]
        return float(np.average(errors, weights=np.exp(-_excess(fits) / 2)) ** 0.5)

    def clock(self, mixture: Mixture) -> np.ndarray:
        """A time for each bin, whose mean over the photons of any lifetime is that lifetime."""
        lifetimes = np.geomspace(0.03, 1.2, 30) * mixture.longest
        shapes, noise = self.shapes(lifetimes), mixture.curve / mixture.curve.sum() + 1e-5
        rows = shapes / noise
        gram = rows @ shapes.T
        return np.asarray(np.linalg.solve(gram + 1e-4 * np.eye(len(gram)), lifetimes) @ rows)

    def _trimmed(self, counts: np.ndarray) -> Self:
        """Without the bins at each end where the counts fall below what the others lead to."""
        inside, live = np.flatnonzero(self.live), self.live.copy()
        reach, first = int(EDGE * len(inside)), int(self.response.argmax())
        early = inside[:reach][inside[:reach] < 0.7 * first + 0.3 * inside[0] - 2]
        for end in (early, inside[::-1][:reach]):
            if len(end) < 4:
                continue
            # From the outside in, the counts climb to a level; a decay itself climbs far slower.
            inner, steps = counts[end[len(end) // 2 :]], np.arange(len(end))
            slope = np.polyfit(steps[len(end) // 2 :], np.log(inner + 1), 1)[0]
            due = inner.mean() * np.exp(slope * (steps - steps[len(end) // 2 :].mean()))
            lack = np.cumsum(0.95 * due - counts[end] - 0.5 * due**0.5)
            if lack.max() > 4 * due[: lack.argmax() + 1].sum() ** 0.5:
                live[end[: lack.argmax() + 2]] = False
        return replace(self, live=live)
