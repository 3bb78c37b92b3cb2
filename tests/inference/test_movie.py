import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from observing import command
from PIL import Image
from problems import blurred, error, filaments, gaussian, quiet, same, scene

import photonsample as ps
from photonsample.inference.tiles import layout
from photonsample.priors import weights
from photonsample.priors.learned.prior import FILES
from photonsample.support import pieces

STILL = filaments((48, 48)) + 0.3


def drifting(frames=12, level=1.0):
    return level * np.stack([np.roll(STILL, k // 3, 1) for k in range(frames)])


def counts_of(truth, operator=None):
    return ps.Poisson(ps.Poisson.simulate(truth, operator, seed=0), operator)


def changed(kind):
    truth = drifting(2 if kind == "two frames" else 12)
    if kind == "cut":
        truth[6:] = filaments((48, 48), 1) + 0.3
    if kind == "jump":
        truth[6:] = np.roll(truth[6:], 10, 1)
    return truth * np.geomspace(3, 0.3, 12)[:, None, None] if kind == "bleaching" else truth


@pytest.mark.parametrize("kind", ["drift", "cut", "jump", "bleaching", "two frames", "blur"])
def test_a_movie_beats_independent_frames(kind):
    truth = changed(kind)
    likelihood = counts_of(truth, gaussian(1.2) if kind == "blur" else None)
    together, apart = (quiet(likelihood, **{way: True}).mean for way in ("movie", "frames"))
    assert error(together, truth) < error(apart, truth) * (1.01 if kind == "two frames" else 0.9)


CAMERA = {"gain": 2.0, "offset": 100.0, "read_noise": 2.0}
SLIT = ps.Mask(np.arange(48) % 5 != np.zeros((48, 1)))
DETECTORS = {
    "camera": lambda x: ps.Camera(ps.Camera.simulate(x, seed=0, **CAMERA), **CAMERA),
    "binary": lambda x: ps.Binomial(ps.Binomial.simulate(x, 1, seed=0), 1),
    "waits": lambda x: ps.Geometric(ps.Geometric.simulate(x, seed=0)),
    "other units": lambda x: counts_of(x, ps.Exposure(np.full((48, 48), 1000.0))),
    "masked and binned": lambda x: counts_of(x, ps.Bin(2) @ SLIT),
    "joint": lambda x: ps.Joint([counts_of(x, SLIT), counts_of(x, ps.Bin(2))]),
}


@pytest.mark.parametrize("kind", DETECTORS)
def test_any_detector_borrows_light(kind):
    truth = drifting(8, {"other units": 1e-3, "binary": 0.3, "waits": 0.1}.get(kind, 2))
    likelihood = DETECTORS[kind](truth)
    together = quiet(likelihood, "learned", movie=True)
    parts = [part.cut((4,)) for part in likelihood.parts()]
    alone = quiet(ps.Joint(parts) if kind == "joint" else parts[0], "learned")
    assert error(together.mean[4], truth[4]) < 0.9 * error(alone.mean, truth[4])


@pytest.mark.parametrize("kind", ["one frame", "unrelated", "bright"])
def test_frames_with_nothing_to_borrow_are_left_as_they_are(kind):
    truth = np.stack([filaments((48, 48), seed) + 0.3 for seed in range(5)])
    truth = {"one frame": truth[:1], "unrelated": 5 * truth, "bright": 1e4 * truth}[kind]
    together, apart = (
        quiet(counts_of(truth), "learned", **{way: True}) for way in ("movie", "frames")
    )
    assert error(together.mean, truth) < 1.03 * error(apart.mean, truth)


def test_weights_for_images_serve_a_movie():
    likelihood, own = counts_of(drifting(4)), ps.Learned(weights.shipped(FILES[2]))
    first, second = (quiet(likelihood, prior, movie=True).mean for prior in (own, "learned"))
    np.testing.assert_array_equal(first, second)


def test_a_sum_over_time_is_known_no_better_than_its_photons_allow():
    """Each photon serves many frames, and must not count as new evidence in each."""
    truth, box = drifting(24, 2)[:, :32, :32], np.s_[:, 8:24, 8:24]
    result = quiet(counts_of(truth), movie=True, track={"box": lambda x: x[box].sum()})
    assert 0.7 < result.estimate("box").std / truth[box].sum() ** 0.5 < 1.4


def test_a_dropped_frame_is_filled_from_its_neighbours():
    truth, seen = drifting(level=3), np.arange(12)[:, None, None] != np.full((48, 48), 4)
    result = quiet(counts_of(truth, ps.Mask(seen)), movie=True)
    assert error(result.mean[4], truth[4]) < error(truth[4].mean(), truth[4]) / 2
    flux = result.estimate("flux")
    assert abs(flux.mean - truth.sum()) < 3 * flux.std < 6 * truth.sum() ** 0.5


def test_a_flash_keeps_its_light_and_its_time():
    truth, spot = drifting(), np.exp(-0.5 * (np.hypot(*np.mgrid[-30:18, -20:28]) / 2.5) ** 2)
    truth[5] += 10 * spot
    regions = ps.Regions(spot > 0.02)
    result = quiet(counts_of(truth), movie=True, track={"regions": regions})
    rows, true = regions.table(result), truth[:, spot > 0.02].sum(1)
    assert [row["frame"] for row in rows] == list(range(12))
    for key in ("flux", "posterior_flux"):
        assert np.abs([row[key] for row in rows] - true).max() < 4 * rows[5]["std"]


def test_an_explicit_prior_finds_its_weight_along_time():
    still = np.stack([STILL[:24, :24]] * 8)
    changing = np.stack([filaments((24, 24), seed) + 0.3 for seed in range(8)])
    steps = [
        quiet(counts_of(3 * x), "sqrt-tv", gradients=6000, movie=True).details["prior"]["spacing"][
            0
        ]
        for x in (still, changing)
    ]
    assert steps[0] < 1 < steps[1]


def test_windows_show_no_seam_and_resume_to_the_same_result(tmp_path, monkeypatch):
    truth, track = drifting(36)[:, :32, :32], {"regions": ps.Regions(STILL[:32, :32] > 2)}
    likelihood = counts_of(truth)
    whole = quiet(likelihood, movie=True, track=track)
    monkeypatch.setattr(layout, "WINDOW", (16, 20, 2**21))
    parts = quiet(likelihood, movie=True, track=track)
    assert parts.details["tiles"]["count"] == 2
    assert (
        max(
            error(a, x) / error(b, x) for a, b, x in zip(parts.mean, whole.mean, truth, strict=True)
        )
        < 1.15
    )
    fluxes = [[row["flux"] for row in track["regions"].table(one)] for one in (whole, parts)]
    assert fluxes[1] == pytest.approx(fluxes[0], rel=1e-4)

    def stop(stage, *_):
        if "tile 2" in stage:
            raise InterruptedError

    options = {"movie": True, "track": track, "checkpoint": tmp_path / "c"}
    with pytest.raises(InterruptedError):
        quiet(likelihood, **options, progress=stop)
    assert same(quiet(likelihood, **options), parts)


def test_the_command_keeps_time_and_writes_traces_and_a_preview(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = np.stack([drifting(6, 0.1), drifting(6, 0.2)], 1)
    frames, about = (
        ps.Binomial.simulate(truth, 1, seed=0).numpy(),
        {"axes": "TCYX", "finterval": 0.25},
    )
    tifffile.imwrite("a.tif", frames.astype("u1"), imagej=True, metadata=about)
    Path("a.reg").write_text("image\ncircle(20,20,9) # text={$a$}")
    assert "--stack movie" in command("a.tif", "--times", "0:2")[0]
    said, result = command(
        "a.tif", "--stack", "movie", "--regions", "a.reg", "--psf", "gaussian:0.5"
    )
    assert result.details["model"] == "binomial", said
    with tifffile.TiffFile("out/mean.tif") as file:
        assert (file.series[0].axes, file.imagej_metadata["finterval"]) == ("TCYX", 0.25)
        assert file.asarray().mean((0, 2, 3)) == pytest.approx(truth.mean((0, 2, 3)), rel=0.1)
    rows = list(csv.DictReader(Path("out/regions.csv").read_text().splitlines()))
    assert [(row["channel"], row["frame"]) for row in rows[5:7]] == [("0", "5"), ("1", "0")]
    with Image.open("out/preview.gif") as preview:
        assert preview.n_frames == 6
    assert Path("out/traces.png").stat().st_size > 5000
    assert "could not write" not in said


@pytest.mark.parametrize(
    ("likelihood", "options", "message"),
    [
        (counts_of(STILL), {}, "three axes"),
        (blurred(drifting(4), 1.0), {}, "along time"),
        (counts_of(drifting(4), ps.Bin((2, 1, 1))), {"prior": "learned"}, "a frame of data"),
        (counts_of(drifting(4)), {"frames": True}, "a list"),
        (counts_of(drifting(4)), {"track": {"r": ps.Regions(drifting(4) > 2)}}, "must be flat"),
    ],
)
def test_bad_arguments(likelihood, options, message):
    with pytest.raises(ValueError, match=message):
        quiet(likelihood, movie=True, **options)


def test_working_a_few_frames_at_a_time_changes_nothing(monkeypatch):
    likelihood = counts_of(drifting(11)[:, :24, :32])
    whole = quiet(likelihood, movie=True)
    monkeypatch.setattr(pieces, "PIXELS", 2 * 24 * 32)
    parts = quiet(likelihood, movie=True)
    assert ((parts.mean - whole.mean) / whole.std).square().mean().sqrt() < 0.01


@pytest.mark.parametrize("factor", [0.6, 1.3])
def test_a_frame_in_which_the_lamp_flickers_has_its_own_light(factor):
    truth = np.stack([scene((48, 48), 0.7)] * 12)
    truth[5] *= factor
    result = quiet(ps.Poisson(ps.Poisson.simulate(truth, seed=0)), movie=True)
    assert abs(float(result.mean[5].sum()) - truth[5].sum()) < 3 * truth[5].sum() ** 0.5
