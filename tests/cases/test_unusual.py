"""The default, under operators, detectors and scenes that are far from the usual ones."""

import re

import numpy as np
import pytest
from observing import (
    COLUMN,
    DISC,
    ROW,
    SHAPES,
    coded_mask,
    counted,
    covered,
    error,
    gaussian,
    heard,
    movie,
    observe,
    run,
    table,
)
from scipy import ndimage

import photonsample as ps

Y, X = np.mgrid[:48, :48]


@pytest.mark.parametrize(
    ("operator", "level"), [(coded_mask, 300), (lambda: ps.Bin(8), 50)], ids=["coded-mask", "bin-8"]
)
def test_pixel_intervals_hold_under_an_unusual_operator(operator, level):
    """With "sqrt-tv" they hold at 96% and 93%."""
    result = run(counted(level * SHAPES, operator()))
    assert covered(result, level * SHAPES) > 0.75 or result.warnings


def test_pixel_intervals_hold_under_a_bright_background():
    """With "sqrt-tv", seed 1 gives 81%."""
    results = [run(counted(10 * SHAPES, None, 1000.0, seed)) for seed in range(3)]
    shares = [0.9 if one.warnings else covered(one, 10 * SHAPES) for one in results]
    assert np.mean(shares) > 0.75


def test_detections_short_of_saturation_give_the_rate():
    """Seven of 1,000 trials miss at each pixel. They give 4.98, and "sqrt-tv" has 4.88."""
    truth = np.where(DISC, 5, 0.3)
    result = run(ps.Binomial(ps.Binomial.simulate(truth, 1000, seed=0), 1000))
    rate = float(result.mean.numpy()[DISC].mean())
    assert rate == pytest.approx(5, rel=0.04) or result.warnings


def test_a_dim_frame_of_a_movie_has_its_own_light():
    """The lamp dips by 40% for one frame, whose photons give its total to 4%."""
    truth, _ = movie()
    truth[11] *= 0.6
    result = run(counted(truth), movie=True)
    assert covered(result, truth, 11) > 0.7 or result.warnings


def test_a_movies_samples_of_one_frames_total_hold_the_truth():
    truth, _ = movie()
    truth[11] *= 1.3
    result = run(counted(truth), movie=True, samples=48)
    totals = result.samples[:, 11].sum((1, 2))
    stds = abs(float(totals.mean()) - truth[11].sum()) / float(totals.std())
    assert stds < 4 or result.warnings


@pytest.mark.xfail(reason="at 0.02 photons a pixel the samples keep the prior's pull", strict=True)
def test_tracked_sums_hold_the_truth_in_dim_light():
    """`estimate`, as for any function in `track`. The table's `flux` holds in 96%."""
    labels = 1 * DISC + 3 * (np.hypot(ROW - 48, COLUMN - 14) < 6)
    labels[38:51, 35:54] = 2
    truth, held = 0.03 * SHAPES, []
    sums = np.array([truth[labels == k].sum() for k in (1, 2, 3)])
    for seed in range(8):
        found = table(counted(truth, seed=seed), labels)[0].estimate("regions")
        held += list((found.low.numpy() <= sums) & (sums <= found.high.numpy()))
    assert np.mean(held) > 0.7


def test_a_bright_flash_does_not_spoil_the_frames_before_it():
    truth, spot = movie()
    plain = run(counted(truth), movie=True).mean.numpy()[:10]
    truth[11] += 1e4 * spot
    flashed = run(counted(truth), movie=True).mean.numpy()[:10]
    before, after = (
        np.linalg.norm(x - truth[:10]) / np.linalg.norm(truth[:10]) for x in (plain, flashed)
    )
    assert after < 2 * before


@pytest.mark.parametrize(
    "sign", [(-1.0) ** (COLUMN + ROW), (-1.0) ** ROW], ids=["checkers", "rows"]
)
def test_a_bright_fine_pattern_is_no_worse_than_its_counts(sign):
    truth = 100 * (1 + 0.8 * sign)
    likelihood = counted(truth)
    raw = np.linalg.norm(likelihood.counts.numpy() - truth) / np.linalg.norm(truth)
    found = error(run(likelihood), truth)
    assert found < 1.2 * raw


def test_a_huge_background_does_not_lose_to_a_gaussian_filter():
    truth = 1000 * SHAPES
    likelihood = counted(truth, None, 1e6)
    smooth = ndimage.gaussian_filter(likelihood.counts.numpy() - 1e6, 2).clip(0)
    rival, found = (
        np.linalg.norm(smooth - truth) / np.linalg.norm(truth),
        error(run(likelihood), truth),
    )
    assert found < 1.2 * rival


def test_true_counts_under_a_heavy_mask_are_not_blamed_on_the_gain():
    causes = []
    for seed in range(5):
        mask = ps.Mask(np.random.default_rng(seed).random((64, 64)) < 0.05)
        causes.append(run(counted(20 * SHAPES, mask, seed=seed)).details["fit"]["cause"])
    assert "gain" not in causes


def test_true_counts_of_a_fine_texture_are_not_blamed_on_the_gain():
    """Stripes four pixels apart, which the image gets right to 7%."""
    result = run(counted(30 * (1 + 0.8 * np.sin(COLUMN * np.pi / 2 + 0.5))))
    assert result.details["fit"]["cause"] != "gain"


def test_a_broad_faint_patch_on_a_high_background_keeps_its_flux():
    truth = 8.0 * (np.hypot(*np.mgrid[-32:32, -32:32]) < 20)
    likelihood = ps.Poisson(
        observe(truth, gaussian(1.2), 300), ps.Blur(gaussian(1.2), "reflect"), 300.0
    )
    got = run(likelihood, track={"all": lambda x: x[8:56, 8:56].sum()}).estimate("all")
    assert abs(got.mean - truth.sum()) < 3 * got.std


@pytest.mark.parametrize("prior", ["auto", "auto-tv"])
def test_one_binary_frame_of_a_texture_has_its_flux_or_says_why_not(prior):
    """The data cannot tell a texture from a dimmer flat field, so the error bar must span both."""
    wave = np.sin(np.arange(128) * np.pi / 6)
    truth = 2 * (1 + 0.8 * np.outer(wave, wave))
    said, result = heard(ps.Binomial(ps.Binomial.simulate(truth, 1, seed=0), 1), prior)
    total = result.estimate("flux")
    assert abs(total.mean - truth.sum()) < 4 * total.std or re.search(r"flux|total", said)
