"""Lifetimes and delays, against the truth and against a fit of all the bins."""

import numpy as np
import ptufile
import pytest
import tifffile
from observing import command, covered, heard, real, run
from scipy import optimize

import photonsample as ps

BINS, WIDTH = 64, 0.2
TIMES = np.arange(BINS) * WIDTH
RESPONSE = np.exp(-0.5 * ((TIMES - 1.6) / 0.25) ** 2)
RESPONSE /= RESPONSE.sum()
RIGHT = np.indices((32, 32))[1] >= 16


def decay(lifetime):
    kernel = np.exp(-TIMES / np.asarray(lifetime)[..., None])
    curve = np.fft.irfft(np.fft.rfft(kernel) * np.fft.rfft(RESPONSE)).clip(0)
    return curve / curve.sum(-1, keepdims=True)


def echo(delay):
    pulse = np.exp(-0.5 * ((TIMES - 1.6 - np.asarray(delay)[..., None]) / 0.25) ** 2)
    return pulse / pulse.sum(-1, keepdims=True)


def drawn(rate):
    return np.random.default_rng(0).poisson(rate + np.zeros((32, 32, 1)))


KINDS = pytest.mark.parametrize(("kind", "shape"), [(ps.Lifetime, decay), (ps.Delay, echo)])


@KINDS
@pytest.mark.parametrize("options", [{}, {"prior": "sqrt-tv"}, {"tile": 24}], ids=str)
def test_the_map_and_its_regions_hold_the_truth(kind, shape, options):
    truth, regions = np.where(RIGHT, 3.0, 1.5), ps.Regions(1 + RIGHT)
    data = kind(drawn(20 * shape(truth) + 0.03), RESPONSE, WIDTH)
    said, result = heard(data, track={"regions": regions}, **options)
    assert not said
    assert covered(result, truth) > 0.85
    assert np.abs(result.mean.numpy() - truth).mean() < 0.25  # a pixel's own fit is 0.5 off
    for row, value in zip(regions.table(result), (1.5, 3), strict=True):
        assert abs(row["mean"] - value) < 4 * row["std"] < 0.25 * value
        assert row["photons"] == pytest.approx(20 * 512, rel=0.05)


def test_two_exponentials_give_their_mean_with_an_error_bar_that_holds():
    """One exponential's fit is 6% short here."""
    regions = ps.Regions(1 + RIGHT)
    data = ps.Lifetime(drawn(200 * (decay(0.7) + decay(2.1))), RESPONSE, WIDTH)
    result = run(data, track={"regions": regions})
    assert covered(result, np.full((32, 32), 1.4)) > 0.85
    for row in regions.table(result):
        assert abs(row["mean"] - 1.4) < row["std"] < 0.05 * 1.4


def test_a_known_period_tells_a_wrapped_tail_from_a_background():
    counts, regions = drawn(20 * decay(3.5) + 0.05), ps.Regions(RIGHT)
    each = (ps.Lifetime(counts, RESPONSE, WIDTH, period=one) for one in (None, BINS * WIDTH))
    guessed, known = (regions.table(run(one, track={"regions": regions}))[0] for one in each)
    assert abs(known["mean"] - 3.5) < 3 * known["std"] < 3 * guessed["std"]
    with pytest.raises(ValueError, match=r"photons arrive over 12\.8 ns"):
        ps.Lifetime(counts, RESPONSE, WIDTH, period=5)


def test_a_bright_pixel_gets_the_most_likely_lifetime_and_its_error():
    truth = np.random.default_rng(1).uniform(1, 3, (32, 32))
    counts = drawn(3000 * decay(truth))
    result = run(ps.Lifetime(counts, RESPONSE, WIDTH))

    def loss(lifetime, own):
        return -own @ np.log(decay(lifetime) + 1e-12)

    for x in range(8):
        best = optimize.minimize_scalar(loss, bounds=(0.5, 5), args=(counts[9, x],)).x
        bend = sum(k * loss(best + h, counts[9, x]) for k, h in ((1, -0.01), (-2, 0), (1, 0.01)))
        assert float(result.mean[9, x]) == pytest.approx(best, abs=0.01 / bend**0.5)
        assert float(result.std[9, x]) == pytest.approx(0.01 / bend**0.5, rel=0.4)


@KINDS
def test_dead_bins_a_fall_and_an_unknown_response(kind, shape):
    efficiency = np.r_[np.zeros(2), np.ones(BINS - 7), np.linspace(0.8, 0.2, 5)]
    result = run(kind(drawn((40 * shape(2.5) + 0.1) * efficiency), None, WIDTH))
    assert float(result.mean.mean()) == pytest.approx(2.5 + 1.6 * (kind is ps.Delay), abs=0.1)


@KINDS
def test_a_pixel_with_no_signal_has_a_wide_error_bar(kind, shape):
    result = run(kind(drawn(20 * RIGHT[..., None] * shape(2.0) + 0.01), RESPONSE, WIDTH))
    assert result.std[:, :8].median() > 0.5 > 3 * result.std[:, 20:].median()


def test_two_exponentials_give_the_mean_of_their_photons():
    result = run(ps.Lifetime(drawn(200 * (decay(0.5) + decay(3.5)) + 0.5), RESPONSE, WIDTH))
    assert float(result.mean.mean()) == pytest.approx(2, rel=0.1)  # one exponential's fit has 1.4


def piled(chances):
    return 200 * -np.expm1(-chances) * np.exp(chances - chances.cumsum())


@pytest.mark.parametrize(
    ("kind", "rate", "words"),
    [
        (ps.Delay, 4 * echo(2.0) + 3 * echo(6.0) + 0.02, "second surface"),
        (ps.Delay, piled(0.1 * echo(5.0) + 0.008), "pile-up"),
        (ps.Lifetime, piled(0.8 * decay(1.5) + 0.004), "pile-up"),
    ],
)
def test_faults_are_named(kind, rate, words):
    assert words in " ".join(kind(drawn(rate), RESPONSE, WIDTH).cautions())


def test_a_batch_in_any_order_of_axes():
    counts = np.stack([drawn(30 * decay(value)) for value in (1.0, 3.0)], 2)
    result = run(ps.Lifetime(counts, RESPONSE, WIDTH, axes="yxb"))
    assert result.mean.mean((0, 1)).tolist() == pytest.approx([1, 3], rel=0.04)


@pytest.mark.parametrize(
    ("shape", "response", "width", "words"),
    [
        ((8, 8, BINS), RESPONSE[1:], WIDTH, "64 bins"),
        ((8, 8, BINS), RESPONSE, None, "bin_width is missing"),
        ((8, BINS), RESPONSE, WIDTH, "no time axis"),
        ((32, 32, BINS), None, WIDTH, "no decay"),
    ],
)
def test_bad_arguments(shape, response, width, words):
    with pytest.raises(ValueError, match=words):
        ps.Lifetime(np.random.default_rng(0).poisson(1, shape), response, width)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = drawn(30 * decay(np.where(RIGHT, 3.0, 1.5))).astype("u2")
    ptufile.imwrite("a.ptu", counts[None, :, :, None], BINS * WIDTH * 1e-9, WIDTH * 1e-9)
    said, result = command("a.ptu", "--model", "lifetime")
    assert "0.2 ns wide" in said
    assert "could not write" not in said
    assert float(result.mean[:, 20:].mean()) == pytest.approx(3, rel=0.05)
    assert tifffile.imread("out/brightness.ome.tif").mean() == pytest.approx(30, rel=0.03)
    assert "added up" in command("a.ptu")[0]

    np.save("first.npy", np.moveaxis(drawn(5 * echo(4.0)), -1, 0))
    np.savetxt("response.txt", RESPONSE)
    words = "first.npy", "--model", "delay", "--response", "response.txt"
    assert "--axes hyx" in command(*words)[0]
    assert "--bin-width" in command(*words, "--axes", "HYX")[0]
    result = command(*words, "--axes", "HYX", "--bin-width", WIDTH)[1]
    assert float(result.mean.mean()) == pytest.approx(4, abs=0.02)


@pytest.mark.parametrize(
    ("kind", "name", "share"), [(ps.Lifetime, "flim", 0.005), (ps.Delay, "lidar", 0.5)]
)
def test_two_parts_of_real_data_agree(kind, name, share):
    stored = np.load(real(f"{name}.npz"))
    whole, width = stored["histograms"].astype(int), float(stored["bin_width"])
    part = np.random.default_rng(0).binomial(whole, share)
    one, other = (run(kind(counts, None, width)) for counts in (part, whole - part))
    assert ((one.mean - other.mean).abs() < 1.645 * one.std.hypot(other.std)).float().mean() > 0.8
