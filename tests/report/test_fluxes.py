"""The table's numbers, against plain photometry and against the truth."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import blurred, gaussian, quiet
from scipy import stats

import photonsample as ps

Y, X = np.mgrid[:64, :64]
RADIUS = np.hypot(Y - 30, X - 33)
SOURCE = np.exp(-0.5 * (RADIUS / 2) ** 2) / (8 * np.pi)


def table(likelihood, labels, prior="auto", **options):
    regions = ps.Regions(labels)
    rows = regions.table(quiet(likelihood, prior, track={"regions": regions}, **options))
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def grid(count, side=20, radius=3.6):
    """So many round regions along each axis."""
    disc = np.hypot(*np.indices((side, side)) - side // 2) < radius
    return np.kron(np.arange(count**2).reshape(count, count) + 1, disc)


@pytest.mark.filterwarnings(
    "ignore:The data does not fit"
)  # TV flattens the source, which the table must undo
@pytest.mark.parametrize("prior", ["learned", "sqrt-tv"])
def test_with_no_blur_it_is_aperture_photometry_and_li_and_mas_significance(prior):
    from photutils.aperture import CircularAperture, aperture_photometry
    from scipy import ndimage

    counts, inside = ps.Poisson.simulate(2 + 150 * SOURCE, seed=0).numpy(), RADIUS < 6.1
    row = table(ps.Poisson(counts), inside, prior)
    (theirs,) = aperture_photometry(
        counts, CircularAperture((33, 30), 6.1), error=counts**0.5, method="center"
    )
    assert row["flux"] == pytest.approx(theirs["aperture_sum"], rel=1e-5)
    assert row["std"] == pytest.approx(theirs["aperture_sum_err"], rel=0.02)
    ring = ~inside & (ndimage.distance_transform_edt(~inside) <= 6)
    on, off, ratio = counts[inside].sum(), counts[ring].sum(), inside.sum() / ring.sum()
    logs = on * np.log((1 + ratio) / ratio * on / (on + off)) + off * np.log(
        (1 + ratio) * off / (on + off)
    )
    assert row["net"] == pytest.approx(on - ratio * off, rel=1e-4)
    assert row["net_std"] == pytest.approx((on + ratio**2 * off) ** 0.5, rel=0.02)
    assert row["significance"] == pytest.approx((2 * logs) ** 0.5, rel=0.02)


def model(kind, truth, blur):
    known = {"gain": 2, "offset": 100, "read_noise": 1.5}
    if kind == "camera":
        return ps.Camera(ps.Camera.simulate(truth, blur, seed=0, **known), blur, **known)
    if kind == "binomial":
        return ps.Binomial(ps.Binomial.simulate(truth, 4, blur, seed=0), 4, blur)
    kind = getattr(ps, kind.title())
    return kind(kind.simulate(truth, blur, seed=0), blur)


@pytest.mark.parametrize(
    ("kind", "ground", "width"),
    [
        ("poisson", 0.01, 0),
        ("poisson", 0.2, 1.2),
        ("poisson", 100, 1.2),
        ("camera", 1, 0),
        ("binomial", 0.1, 1.2),
        ("geometric", 0.1, 0),
    ],
)
def test_empty_regions_are_significant_no_more_often_than_chance(kind, ground, width):
    labels = grid(12)
    found = table(
        model(kind, np.full(labels.shape, ground), gaussian(width) if width else None), labels
    )
    for stds in (1, 2, 3):
        assert (found["significance"] > stds).sum() <= stats.binom.isf(
            0.002, 144, stats.norm.sf(stds)
        )
    true = ground * found["pixels"]
    assert ((found["low"] <= true) & (true <= found["high"])).sum() >= stats.binom.ppf(
        0.002, 144, 0.9
    )


def test_faint_features_keep_their_light_and_stay_under_their_limits():
    labels = grid(12, radius=5.1)
    spot = np.exp(-0.5 * (np.hypot(*np.indices((20, 20)) - 10) / 1.5) ** 2)
    truth = 3 + 3 * np.tile(spot, (12, 12))
    found, net = table(blurred(truth, 1.3), labels), 3 * spot.sum()
    chance = 4 * found["net_std"].mean() / 12
    assert found["net"].mean() == pytest.approx(net, abs=chance)
    assert found["net"].std() == pytest.approx(found["net_std"].mean(), rel=4 / 288**0.5)
    assert (found["posterior_flux"] - 3 * found["pixels"]).mean() < net - chance  # the prior's pull
    assert (found["upper_limit"] >= net).sum() >= stats.binom.ppf(0.002, 144, 0.9)


def test_the_error_bar_says_where_the_data_cannot_tell():
    truth, labels = 5 + 400 * SOURCE, 1 * (RADIUS < 5) + 2 * ((X == 10) & (Y == 10))
    masked = ps.Mask(RADIUS > 5.5)
    with pytest.warns(UserWarning, match="region 1 has masked pixels"):
        hidden = table(ps.Poisson(ps.Poisson.simulate(truth, masked, seed=0), masked), labels)
    assert list(hidden["masked"]) == [hidden["pixels"][0], 0]
    assert (hidden["std"][0], hidden["significance"][0], hidden["upper_limit"][0]) == (
        np.inf,
        0,
        np.inf,
    )
    fine = table(blurred(truth, 3.0), labels)
    assert fine["std"][1] > 5 * fine["posterior_std"][1]


def test_tiles_frames_and_joint_data_give_the_same_numbers():
    labels, truth = (
        np.tile(RADIUS < 6, 3) * (1 + np.arange(192) // 64),
        np.tile(3 + 200 * SOURCE, 3),
    )
    likelihood = blurred(truth, 1.3)
    whole = table(likelihood, labels)
    tiled = table(likelihood, labels, tile=96)
    half = np.random.default_rng(0).binomial(counts := likelihood.counts.long().numpy(), 0.5)
    halves = [ps.Poisson(one, ps.Exposure(0.5) @ gaussian(1.3)) for one in (half, counts - half)]
    twice = table(ps.Joint(halves), labels)
    frames = table([likelihood] * 2, labels, frames=True)
    for key in ("flux", "net"):
        for other in (tiled[key], twice[key], frames[key][3:]):
            assert other == pytest.approx(whole[key], abs=0.25 * whole["std"].min())
    # One posterior sample enters each of these, and its luck can move them by a tenth.
    first, second = (
        np.mean([table(likelihood, labels, tile=tile, seed=k)["net_std"] for k in range(3)], 0)
        for tile in (96, None)
    )
    assert first == pytest.approx(second, rel=0.1)
    assert twice["std"] == pytest.approx(whole["std"], rel=0.1)


def test_the_loops_covariance_of_regions_is_that_of_its_samples():
    regions = ps.Regions((X // 8 + 1) * (abs(Y - 30) < 4))
    likelihood, track = blurred(5 + 300 * SOURCE, 1.5), {"regions": regions}
    quick, drawn = (
        quiet(likelihood, track=track, samples=n).traces["regions"][0] for n in (0, 600)
    )
    assert quick.std(0).numpy() == pytest.approx(drawn.std(0).numpy(), rel=4 / 1200**0.5 + 0.05)
    assert (torch.corrcoef(quick.T) - torch.corrcoef(drawn.T)).abs().max() < 5 / 380**0.5


def test_a_result_of_an_earlier_release_gives_the_posteriors_fluxes():
    regions = ps.Regions(RADIUS < 6)
    result = replace(quiet(blurred(3 + 0 * SOURCE, 1), track={"regions": regions}), photometry={})
    with pytest.warns(UserWarning, match="earlier release"):
        (row,) = regions.table(result)
    assert row["flux"] == row["posterior_flux"] == pytest.approx(float(regions(result.mean)[0]))
