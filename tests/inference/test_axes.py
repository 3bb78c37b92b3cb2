"""Named axes: batches, channels, any order, and what goes with the data."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import loud, quiet, same, scene
from scipy import ndimage

import photonsample as ps
from photonsample.space import Space
from photonsample.support import memory

RNG = np.random.default_rng(0)
LEVELS = np.array([[0.5, 4, 30], [60, 2, 9]])[..., None, None]
TRUTH = LEVELS * scene((16, 20), 1.0)
PSF = np.array([[0.05, 0.1, 0.0], [0.1, 0.5, 0.25]])
COUNTS = RNG.poisson(ndimage.convolve(TRUTH, PSF[None, None]))
READ = RNG.normal(0, 0.5, (16, 20))
LABELS = (TRUTH[0, 0] > 0.7) * 1


def gap(mean, alone):
    return float(((mean - alone.mean) / alone.std).square().mean().sqrt())


@given(st.sets(st.sampled_from("bctzy")).flatmap(lambda s: st.permutations([*sorted(s), "x"])))
def test_restoring_undoes_the_standard_order(letters):
    shape = tuple("bctzyx".index(letter) + 2 for letter in letters)
    space, x = Space.of(shape, "".join(letters), "x"), torch.arange(np.prod(shape)).view(shape)
    assert space.standardised(x).shape == space.standard.shape
    assert space.standard.shape[-1] == 7
    assert torch.equal(space.restored(space.standardised(x)), x)
    assert space.of_image(space.standard.shape) == space


@pytest.mark.parametrize("axes", ["yxcb", "cxby", "bcxy"])
@pytest.mark.parametrize("prior", ["auto", "sqrt-tv"])
def test_the_order_of_axes_changes_nothing(axes, prior):
    """The PSF, the maps, the labels, the spacing and a tracked function all follow the data."""

    def run(axes):
        def ordered(x, own):
            return x.transpose([own.index(letter) for letter in axes if letter in own])

        exposure = ps.Exposure(ordered(np.linspace(0.8, 1.2, 320).reshape(16, 20), "yx"))
        operator = exposure @ ps.Blur(ordered(PSF, "yx"), "reflect")
        background = ordered(np.array([0.1, 0, 0.3]).reshape(1, 3, 1, 1), "bcyx")
        likelihood = ps.Poisson(ordered(COUNTS, "bcyx"), operator, background, axes=axes)
        regions, channel = ps.Regions(ordered(LABELS, "yx")), axes.replace("b", "").index("c")
        track = {"regions": regions, "green": lambda x: x.select(channel, 1).double().sum()}
        spacing = [{"y": 1, "x": 2}[letter] for letter in axes if letter in "yx"]
        result = quiet(likelihood, prior, gradients=60, samples=4, track=track, spacing=spacing)
        back = [axes.index(letter) for letter in "bcyx"]
        maps = result.std, result.residual, result.samples[1], result.interval()[1]
        maps = *maps, result.probability(3), likelihood.rate(result.mean)
        assert result.axes == axes
        return [one.permute(back) for one in maps], result.traces, regions.table(result)

    (maps, traces, table), expected = run(axes), run("bcyx")
    torch.testing.assert_close((maps, traces), expected[:2])
    assert table == expected[2]
    assert [(row["frame"], row["channel"]) for row in table] == list(np.ndindex(2, 3))
    torch.testing.assert_close(traces["green"], traces["flux"][..., 1], rtol=1e-5, atol=0)


MODELS = {
    "poisson": lambda x, **axes: ps.Poisson(x, ps.Blur(PSF, "reflect"), **axes),
    "camera": lambda x, **axes: ps.Camera(x + READ, gain=1, offset=0, read_noise=0.5, **axes),
    "binomial": lambda x, **axes: ps.Binomial(x, 400, **axes),
    "geometric": lambda x, **axes: ps.Geometric(x + 1, **axes),
    "observed": lambda x, **axes: ps.Observed(x, torch.distributions.Poisson, **axes),
    "joint": lambda x, **axes: ps.Joint(
        [ps.Poisson(x, **axes), ps.Binomial(x, 400, ps.Exposure(1 / 400), **axes)]
    ),
}


@pytest.mark.filterwarnings("ignore::UserWarning")  # these data are not drawn from each model
@pytest.mark.parametrize("model", MODELS)
def test_each_image_of_a_batch_gets_its_own_answer(model):
    regions = ps.Regions(LABELS)
    options = {"prior": "learned", "track": {"regions": regions}}
    together = loud(MODELS[model](COUNTS, axes="bcyx"), **options)
    for at in (0, 1):
        alone = loud(MODELS[model](COUNTS[at], axes="cyx"), **options)
        assert gap(together.mean[at], alone) < 0.01
        torch.testing.assert_close(together.std[at], alone.std, rtol=1e-2, atol=0)
        for name in ("flux", "regions"):
            own = together.estimate(name).std[at]
            torch.testing.assert_close(own, alone.estimate(name).std, rtol=0.05, atol=0)


@pytest.mark.parametrize(("prior", "chains"), [("tv", 1), ("smooth-tv", 2)])
def test_each_image_of_a_batch_finds_its_own_weight(prior, chains):
    """Each mean has a Monte Carlo error of 0.1 std, and each weight scatters by about 10%."""
    together = loud(MODELS["poisson"](COUNTS[:, 1:], axes="bcyx"), prior, chains=chains)
    assert together.method == "kinetic"
    for b, c in np.ndindex(2, 2):
        alone = loud(MODELS["poisson"](COUNTS[b, c + 1]), prior)
        assert gap(together.mean[b, c], alone) < 0.25
        assert together.weight[b][c] == pytest.approx(alone.weight, rel=0.35)


@pytest.mark.parametrize("prior", ["tv", "smooth-log-tv"])
def test_the_kernels_take_a_batchs_own_steps(prior):
    likelihood = MODELS["poisson"](COUNTS, axes="bcyx")
    fast, plain = (
        quiet(likelihood, prior, gradients=30, chains=2, compile=c) for c in (True, False)
    )
    assert fast.details["frames"][0]["compiled"]
    torch.testing.assert_close(fast.mean, plain.mean, rtol=0.02, atol=0.02)


def test_a_batch_is_split_when_memory_is_short(monkeypatch):
    likelihood, stages = ps.Poisson(COUNTS.reshape(6, 16, 20), axes="byx"), set()
    whole = loud(likelihood)
    monkeypatch.setattr(memory, "available", lambda *_: 900 * 2 * 320)
    split = loud(likelihood, progress=lambda stage, *_: stages.add(stage.split(":")[0]))
    assert stages == {"images from 0", "images from 2", "images from 4"}
    assert gap(split.mean, whole) < 0.01


def test_a_batch_resumes(tmp_path):
    likelihood, calls = MODELS["poisson"](COUNTS, axes="bcyx"), itertools.count()
    options = {"prior": "tv", "gradients": 200, "checkpoint": tmp_path / "c", "checkpoint_every": 0}
    with pytest.raises(ZeroDivisionError):
        quiet(likelihood, **options, progress=lambda *_: 1 / (15 - next(calls)))
    quiet(likelihood, **options).save(tmp_path / "r")
    assert same(ps.Result.load(tmp_path / "r"), quiet(likelihood, "tv", gradients=200))


@pytest.mark.parametrize("axes", ["cyx", "yxc"])
def test_each_channel_may_have_its_own_psf(axes):
    psfs, order = np.stack([PSF, PSF[::-1], PSF[:, ::-1]]), ["cyx".index(k) for k in axes]
    blur, truth = ps.Blur(psfs.transpose(order), "reflect"), 1e4 * TRUTH[0]
    counts = ps.Poisson.simulate(truth.transpose(order), blur, seed=0, axes=axes)
    rate = ps.Poisson(counts, blur, axes=axes).rate(torch.tensor(truth.transpose(order)).float())
    reference = np.stack([ps.Blur(p, "reflect")(x) for x, p in zip(truth, psfs, strict=True)])
    np.testing.assert_allclose(rate, reference.transpose(order), rtol=1e-5)
    assert float(((counts - rate) / rate.sqrt()).std()) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"tile": 24},
        {"prior": "auto-tv", "gradients": 2000},
        {"sampler": "myula", "prior": "tv", "gradients": 2000},
    ],
)
def test_channels_work_with_tiles_pilots_and_the_papers_samplers(options):
    truth = np.tile(TRUTH[0, 1:], (1, 1, 5)).transpose(1, 2, 0)
    track = {} if "tile" in options else {"ratio": lambda x: x[..., 1].sum() / x[..., 0].sum()}
    result = quiet(
        ps.Poisson(np.random.default_rng(1).poisson(truth), axes="yxc"), track=track, **options
    )
    np.testing.assert_allclose(result.mean.sum((0, 1)), truth.sum((0, 1)), rtol=0.06)
    np.testing.assert_allclose(result.estimate("flux").mean, truth.sum((0, 1)), rtol=0.06)
    assert not track or float(result.estimate("ratio").mean) == pytest.approx(7.5, rel=0.06)


def test_a_channel_of_stars_gets_its_own_prior():
    truth, blur = (
        np.stack([scene((32, 32), 5), np.full((32, 32), 0.05)]),
        ps.make_blur("gaussian:1"),
    )
    truth[1, 8, 8] = truth[1, 20, 22] = 900
    result = loud(ps.Poisson(ps.Poisson.simulate(truth, blur, seed=0), blur, axes="cyx"))
    assert result.method == ["unrolled", "kinetic"]


def test_time_is_a_movie_of_images_and_a_batch_of_volumes():
    counts = np.random.default_rng(1).poisson(3, (5, 2, 6, 8, 8))
    movie = loud(ps.Poisson(counts[:, :, 0], axes="tcyx"))
    assert torch.equal(movie.mean[:, 1], loud(ps.Poisson(counts[:, 1, 0]), movie=True).mean)
    volumes = loud(ps.Poisson(counts[:2], axes="tbzyx"))
    assert gap(volumes.mean[1, 0], loud(ps.Poisson(counts[1, 0]))) < 0.01


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ps.Poisson(COUNTS), 'axes="bcyx"'),
        (lambda: ps.Poisson(COUNTS, axes="cyx"), "names 3 axes"),
        (lambda: ps.Poisson(COUNTS, axes="bchw"), "z, y or x"),
        (lambda: ps.Poisson(COUNTS, axes="bbyx"), "no letter twice"),
        (lambda: ps.Poisson(COUNTS, axes=(0, 1)), "must be a string"),
        (lambda: ps.Poisson(COUNTS, None, np.ones((4, 16, 20)), axes="bcyx"), "background has"),
        (
            lambda: ps.Poisson(COUNTS[0], ps.Blur(np.ones((5, 1, 1)) / 5), axes="cyx"),
            "mix the images",
        ),
        (lambda: ps.Poisson(COUNTS[0], ps.Bin((2, 1, 1)), axes="byx"), "mixes"),
        (lambda: loud(ps.Poisson(COUNTS[0], axes="cyx"), movie=True), "contradicts"),
    ],
)
def test_wrong_axes_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_volume_of_one_slice_runs_as_an_image_and_keeps_its_shape():
    regions = ps.Regions(LABELS[None])
    track = {"regions": regions, "corner": lambda x: x[0, 0, 0]}
    result = loud(
        ps.Poisson(COUNTS[0, 1:2]), "sqrt-tv", track=track, start=TRUTH[0, 1:2], samples=2
    )
    assert (
        result.interval()[0].shape
        == result.residual.shape
        == result.samples[0].shape
        == (1, 16, 20)
    )
    assert result.estimate("flux").mean.shape == ()
    assert regions.table(result)[0]["flux"] == pytest.approx((COUNTS[0, 1] * LABELS).sum())
