import numpy as np
import pytest
from problems import filaments, quiet
from scipy import ndimage, special

import photonsample as ps
from photonsample.instrument.optics import gaussian

AXES = pytest.mark.parametrize("axes", [2, 3])


def framed(sigma, size, axes, shift=0):
    steps = np.arange(size) - size // 2
    psf = np.exp(-0.5 * (steps - shift) ** 2 / sigma**2)
    for _ in range(axes - 1):
        psf = np.multiply.outer(np.exp(-0.5 * steps**2 / sigma**2), psf)
    return psf / psf.sum()


def distance(blur, psf):
    """The share of the light that is misplaced."""
    point = np.zeros([61] * psf.ndim)
    point[(30,) * psf.ndim] = 1
    return np.abs(blur(point).numpy() - ps.Blur(psf, "zero")(point).numpy()).sum() / 2


@AXES
def test_a_bead_on_a_pedestal(axes):
    true = framed(1.5, 31, axes)
    bead = np.random.default_rng(0).poisson(100 + 5000 * true / true.max())
    with pytest.warns(UserWarning, match="pedestal|negative|normalised"):
        blur = ps.make_blur(bead)
    assert distance(blur, true) < 0.03
    assert (
        "pedestal of 100" in blur.record["changes"][0]
        or "pedestal of 99" in blur.record["changes"][0]
    )
    with pytest.warns(UserWarning, match="pedestal"):
        ps.Blur(bead / bead.sum())


@AXES
@pytest.mark.parametrize("noise", [1e-17, 1e-3])
def test_negative_noise(axes, noise):
    true = framed(1.5, 31, axes)
    noisy = true + np.random.default_rng(0).normal(0, noise * true.max(), true.shape)
    with pytest.warns(UserWarning, match="negative|normalised"):
        assert distance(ps.make_blur(noisy), true) < 0.02


def test_true_wings_survive_the_cleaning():
    true = ps.make_blur("moffat:3,1.8").psf.numpy()[44:-44, 44:-44]
    noisy = true + np.random.default_rng(0).normal(0, 1e-3 * true.max(), true.shape)
    with pytest.warns(UserWarning, match="negative|normalised"):
        assert distance(ps.make_blur(noisy), true / true.sum()) < 0.03


@pytest.mark.filterwarnings("ignore:The PSF's wings are cut off")  # as some of these are
@pytest.mark.parametrize("text", ["moffat:3,1.5", "moffat:6", "airy:2.5", "gaussian:9", "box"])
@pytest.mark.parametrize("reach", [4, 12])
def test_a_clean_psf_is_left_alone(text, reach):
    psf = np.ones((31, 31)) if text == "box" else ps.make_blur(text).psf.numpy()
    middle = slice(len(psf) // 2 - reach, len(psf) // 2 + reach + 1)
    psf = psf[middle, middle] / psf[middle, middle].sum()
    np.testing.assert_allclose(ps.make_blur(psf).psf, psf)


@AXES
@pytest.mark.parametrize(("sigma", "pixel"), [(3, 0.5), (5, 0.3), (1.2, 2)])
def test_finer_and_coarser_pixels(axes, sigma, pixel):
    with pytest.warns(UserWarning, match="resampled|normalised"):
        blur = ps.make_blur(framed(sigma, 2 * int(4 * sigma) + 1, axes), pixel=pixel)
    width = (sigma**2 * pixel**2 + (1 - pixel**2) / 12) ** 0.5
    assert distance(blur, framed(width, 25, axes)) < 0.006 * axes


@AXES
def test_a_shift_is_reported_and_removed_only_on_request(axes):
    moved = framed(1.5, 25, axes, 3.4)
    with pytest.warns(UserWarning, match=r"off centre by \(0, .*3.4"):
        assert distance(ps.make_blur(moved), moved) < 1e-6
    for psf in (moved, np.fft.ifftshift(framed(1.5, 25, axes))):
        with pytest.warns(UserWarning, match="recentred|corner"):
            assert distance(ps.make_blur(psf, recentre=True), framed(1.5, 25, axes)) < 0.01


def test_a_one_column_spectrum_is_blurred_down_its_column():
    with pytest.warns(UserWarning, match="one column"):
        likelihood = ps.Poisson(np.ones((9, 1)), ps.Blur([0.25, 0.5, 0.25]))
    assert likelihood.operator(np.eye(9)[:, 4:5])[3:6, 0].tolist() == [0.25, 0.5, 0.25]


@pytest.mark.parametrize("text", ["airy:12", "moffat:12,3"])
def test_the_width_is_the_full_one_at_half_maximum(text):
    psf = ps.make_blur(text).psf
    middle = len(psf) // 2
    assert psf[middle, middle + 6] / psf.max() == pytest.approx(0.5, abs=0.005)


def test_a_slow_lens_gives_the_airy_pattern_and_its_depth_of_focus():
    psf = ps.make_blur("widefield:na=0.2,wavelength=500", spacing=(5, 0.25, 0.25)).psf.numpy()
    z, y, x = np.array(psf.shape) // 2
    v = 2 * np.pi * 0.2 / 0.5 * 0.25 * np.arange(1, 12)
    np.testing.assert_allclose(
        psf[z, y, x + 1 : x + 12] / psf.max(), (2 * special.j1(v) / v) ** 2, atol=0.02
    )
    depth = 0.5 / (1 - 0.96**0.5)
    np.testing.assert_allclose(
        psf[z : z + 6, y, x] / psf.max(), np.sinc(5 * np.arange(6) / depth) ** 2, atol=0.02
    )


def test_a_pinhole_rejects_the_light_that_a_widefield_keeps():
    wide, confocal = (
        ps.make_blur(f"{kind}:na=1.2,wavelength=520", spacing=(0.2, 0.1, 0.1)).psf.sum((1, 2))
        for kind in ("widefield", "confocal")
    )
    assert wide[len(wide) // 2 + 6] > 0.9 * wide.max()
    assert confocal[len(confocal) // 2 + 6] < 0.15 * confocal.max()


def points(shape, rng):
    """Beads anywhere within their pixels, under a Gaussian of sigma 1.6."""
    image, grid = np.full(shape, 0.3), np.indices(shape)
    for place in rng.uniform(0.15, 0.85, (10, len(shape))) * shape:
        light = np.exp(-0.5 * ((grid.T - place).T ** 2).sum(0) / 1.6**2)
        image += rng.uniform(1000, 4000) * light / light.sum()
    return image


@pytest.mark.filterwarnings("ignore:The PSF's sigma")
@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda rng: points((64, 64), rng), 0.05),
        (lambda rng: points((20, 32, 32), rng), 0.05),
        (lambda rng: ndimage.gaussian_filter(20 * filaments((96, 96)), 1.6), 0.15),
    ],
)
@pytest.mark.filterwarnings("ignore:The data does not fit")  # after only 20 gradients
def test_the_width_from_the_data(make, tolerance):
    rng = np.random.default_rng(0)
    counts = rng.poisson(make(rng))
    blur = ps.fit_blur(ps.Poisson(counts))
    found = quiet(ps.Poisson(counts, blur), "log-tv", gradients=20).details["psf"]
    np.testing.assert_allclose(found["sigma"], 1.6, rtol=tolerance)
    np.testing.assert_allclose(blur.psf, gaussian(np.resize(found["sigma"], counts.ndim)))
    assert np.all(np.abs(np.subtract(found["sigma"], 1.6)) < 4 * np.array(found["error"]))
    assert found["upper_bound"] == (tolerance > 0.05)  # only points pin it down


def test_a_smooth_scene_only_bounds_the_width():
    cloud = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 4)
    counts = ps.Poisson.simulate(
        5 * np.exp(cloud / cloud.std()), ps.make_blur("gaussian:2"), seed=0
    )
    with pytest.warns(UserWarning, match="only an upper bound"):
        found = ps.fit_blur(ps.Poisson(counts)).record
    assert found["upper_bound"]
    assert found["at_most"] > 2
