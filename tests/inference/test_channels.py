"""Channels that help each other, PSFs that vary over the field, and detectors near saturation."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from observing import cells, command, covered, draw, error, gaussian
from problems import filaments, loud, quiet
from scipy import ndimage

import photonsample as ps

Y, X = np.mgrid[:48, :48]
LINES = filaments((48, 48))
COLOURED = LINES * np.array([6, 2, 0.7])[:, None, None]
PSFS = np.array([[gaussian(0.8, 21), gaussian(2.5, 21)]] * 2)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_dim_channel_gains_from_a_bright_one():
    together, apart = (loud(ps.Poisson(draw(COLOURED), axes=axes)) for axes in ("cyx", "byx"))
    errors = [np.linalg.norm(one.mean[2].numpy() - COLOURED[2]) for one in (together, apart)]
    assert errors[0] < 0.8 * errors[1]
    assert 0.8 < covered(together, COLOURED) < 0.99


def test_channels_borrow_no_feature_from_each_other():
    spot = np.hypot(Y - 24, X - 24) < 4
    truth = np.stack([1 + 30.0 * spot, np.full((48, 48), 1.0), 1 + 3.0 * (X > 30)])
    counts = np.stack([draw(truth, seed) for seed in range(4)])
    means = loud(ps.Poisson(counts, axes="bcyx")).mean.numpy()
    assert means[:, 1][:, spot].mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_colour_file_comes_back_in_colour(name):
    counts = draw(COLOURED).transpose(1, 2, 0).astype("u2", order="C")
    (tifffile.imwrite if "tif" in name else imagecodecs.imwrite)(name, counts)
    _, result = command(name)
    with tifffile.TiffFile("out/mean.tif") as file:
        assert file.pages[0].photometric.name == "RGB"
        np.testing.assert_array_equal(file.asarray(), result.mean.permute(1, 2, 0))
    np.testing.assert_allclose(result.mean, loud(ps.Poisson(draw(COLOURED), axes="cyx")).mean, 1e-3)


def test_a_microscopes_channels_help_each_other_only_on_request():
    counts = np.stack([draw(COLOURED[:2], seed) for seed in range(2)], 1).astype("u2")
    tifffile.imwrite("a.ome.tif", counts, metadata={"axes": "CTYX"})
    np.save("labels.npy", 1 * (X > 20))
    flags = "--psf", "gaussian:0.5+gaussian:0.8", "--regions", "labels.npy"
    assert command("a.ome.tif", *flags)[1].axes == "byx"
    assert command("a.ome.tif", *flags, "--stack", "channels")[1].axes == "bcyx"
    np.testing.assert_allclose(
        tifffile.imread("out/mean.ome.tif").sum((2, 3)), counts.sum((2, 3)), 0.01
    )
    rows = np.genfromtxt("out/regions.csv", delimiter=",", names=True)
    sums = counts[..., X > 20].sum(-1)[rows["channel"].astype(int), rows["time"].astype(int)]
    np.testing.assert_allclose(rows["flux"], sums, 0.03)


def varied(truth):
    share = np.linspace(0, 1, truth.shape[1])
    return ndimage.convolve(truth * (1 - share), PSFS[0, 0]) + ndimage.convolve(
        truth * share, PSFS[0, 1]
    )


def test_a_psf_may_vary_over_the_field():
    truth, operator = 20 * cells(0.3, 3), ps.VaryingBlur(PSFS)
    np.testing.assert_allclose(operator(truth), varied(truth), rtol=1e-6)
    result = loud(ps.Poisson(draw(varied(truth)), operator))
    fixed = loud(ps.Poisson(draw(varied(truth)), ps.Blur(gaussian(1.6), "reflect")))
    assert error(result, truth) < 0.9 * error(fixed, truth)
    assert covered(result, truth) > 0.8


@pytest.mark.parametrize("boundary", ["periodic", "reflect", "zero"])
def test_a_fine_grid_of_one_psf_is_that_blur(boundary):
    psf = np.random.default_rng(0).random((3, 4))
    grid = ps.VaryingBlur(np.tile(psf / psf.sum(), (7, 6, 1, 1)), boundary)
    np.testing.assert_allclose(grid(LINES), ps.Blur(psf / psf.sum(), boundary)(LINES), rtol=1e-6)


@pytest.mark.parametrize("layout", ["stack", "mosaic"])
def test_a_grid_of_psfs_from_a_file_in_tiles(layout):
    counts = draw(varied(np.tile(20 * cells(0.3, 3)[8:40], 4)))
    np.save("a.npy", counts)
    np.save(
        "psf.npy", PSFS.reshape(4, 21, 21) if layout == "stack" else np.block(list(map(list, PSFS)))
    )
    _, tiled = command("a.npy", "--psf", "psf.npy", "--psf-grid", "2,2", "--tile", 128)
    whole = quiet(ps.Poisson(counts, ps.VaryingBlur(PSFS)))
    assert tiled.details["tiles"]["count"] == 2
    assert float(((tiled.mean - whole.mean) / whole.std).square().mean().sqrt()) < 0.2


@pytest.mark.filterwarnings("ignore:The detector is saturated")
@pytest.mark.parametrize("prior", ["auto", "sqrt-tv"])
def test_one_binary_frame_of_a_texture_has_its_flux(prior):
    """The data cannot tell a texture from a dimmer flat field, so the error bar must span both."""
    wave = np.sin(np.arange(128) * np.pi / 6)
    truth = 2 * (1 + 0.8 * np.outer(wave, wave))
    total = loud(ps.Binomial(ps.Binomial.simulate(truth, 1, seed=0), 1), prior).estimate("flux")
    assert abs(total.mean - truth.sum()) < 4 * total.std < truth.sum()
