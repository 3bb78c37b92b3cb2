"""Errors of the instrument reach the error bars, by any method and in any pieces."""

import numpy as np
import pytest
import torch
from observing import cells, command, draw, gaussian, heard, observe, readings, run
from problems import same

import photonsample as ps

TRUTH = cells(20, 20)[8:40, 8:40]
COUNTS, REGIONS = draw(TRUTH + 10), ps.Regions(TRUTH > 20)
OPTIONS = {"unknown": {"level": (10, 2)}, "track": {"regions": REGIONS}}


def model(level):
    return ps.Poisson(COUNTS, background=level)


@pytest.mark.parametrize("options", [{"samples": 64}, {"prior": "sqrt-tv"}, {"tile": 24}], ids=str)
def test_a_flat_background_moves_every_sum_and_cancels_in_net(options):
    result, plain = (
        run(model, **OPTIONS | options),
        run(model(10), track=OPTIONS["track"], **options),
    )
    (row,), (known,) = REGIONS.table(result), REGIONS.table(plain)
    assert float(result.unknowns["level"].std) == pytest.approx(2, rel=0.01)
    assert row["std"] == pytest.approx(np.hypot(known["std"], 2 * row["pixels"]), rel=0.02)
    assert row["net_std"] == pytest.approx(known["net_std"], rel=0.05)
    assert float(result.estimate("flux").std) == pytest.approx(2 * TRUTH.size, rel=0.1)
    assert float((result.std**2 - plain.std**2).mean()) == pytest.approx(4, rel=0.25)
    if "samples" in options:
        assert float(result.estimate(torch.sum).std) == pytest.approx(2 * TRUTH.size, rel=0.15)


@pytest.mark.parametrize("tile", [None, 24])
def test_a_stopped_run_resumes_and_its_result_is_saved(tile, tmp_path):
    def stop(stage, *_):
        if stage.startswith("high"):
            raise KeyboardInterrupt

    options = OPTIONS | {"tile": tile, "checkpoint": tmp_path / "ck", "checkpoint_every": 0}
    with pytest.raises(KeyboardInterrupt):
        ps.reconstruct(model, seed=0, progress=stop, **options)
    result = run(model, **options)
    same(result, run(model, **OPTIONS, tile=tile))
    result.save(tmp_path / "r")
    assert ps.Result.load(tmp_path / "r").unknowns["level"].std == result.unknowns["level"].std
    with pytest.raises(ValueError, match="differs in: unknown"):
        run(model, **options | {"unknown": {"level": (10, 3)}})


def test_dark_parts_bound_a_background_and_refused_values_count_for_nothing():
    counts = draw(cells(0, 20)[8:40, 8:40] + 2)
    found = run(lambda level: ps.Poisson(counts, None, level), unknown={"level": (3, 3)}).unknowns
    assert 0 < found["level"].mean < 2 < found["level"].mean + 2.5 * found["level"].std < 3.5


def test_the_noise_narrows_a_gain():
    frame = readings(5 + 60 * np.sin(np.linspace(0, 5, 96)) ** 2 * np.ones((96, 1)))
    known = {"offset": 100, "read_noise": 1.5}
    found = run(lambda g: ps.Camera(frame, gain=g, **known), unknown={"g": (2.6, 0.6)}).unknowns[
        "g"
    ]
    assert abs(found.mean - 2) < 3 * found.std < 0.6


@pytest.mark.parametrize(
    ("first", "unknown", "words"),
    [
        (model, {"level": (10, 0)}, "must be positive"),
        (model, {"level": 10}, "a guess and a spread"),
        (model, {"scale": (1, 1)}, "which takes level"),
        (model(10), {"level": (10, 1)}, "pass a function"),
    ],
)
def test_bad_unknowns(first, unknown, words):
    with pytest.raises((ValueError, TypeError), match=words):
        run(first, unknown=unknown)


@pytest.mark.parametrize("more", [(), ("--tile", 24)])
def test_the_command_takes_a_backgrounds_error(more, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", COUNTS)
    said, result = command("a.npy", "--background", 10, "--background-error", 0.2, *more)
    assert "background_scale: 1 ± 0.2" in said
    assert float(result.estimate("flux").std) == pytest.approx(2 * TRUTH.size, rel=0.1)
    assert "needs a --psf" in command("a.npy", "--psf-error", 0.1, *more)[0]


def test_an_estimated_cameras_errors_reach_its_fluxes_but_not_its_significance():
    truth = 3 + 30 * np.sin(np.linspace(0, 5, 96)) ** 2 * np.ones((96, 1))
    frame, regions = readings(truth), ps.Regions(truth > 30)
    found = ps.calibrate(frame)
    given = {name: getattr(found, name) for name in ("gain", "offset", "read_noise")}
    own, known = (
        run(ps.Camera(frame, **flags), track={"regions": regions}) for flags in ({}, given)
    )
    (row,), (other,) = regions.table(own), regions.table(known)
    shifts = row["flux"] * found.gain_error, row["pixels"] * found.offset_error / found.gain
    assert row["std"] == pytest.approx(np.linalg.norm([other["std"], *shifts]))
    assert row["significance"] == pytest.approx(other["significance"])
    assert abs(own.estimate("flux").mean - truth.sum()) < 3 * own.estimate("flux").std


def test_a_misfit_in_bright_data_counts_as_noise():
    truth = np.full((32, 32), 50.0)
    truth[10, 12] = truth[22, 20] = 1e6
    said, result = heard(
        ps.Poisson(observe(truth, gaussian(1.3)), ps.Blur(gaussian(1.7), "reflect"))
    )
    assert "counted as noise" in said
    assert 0.05 < result.details["misfit"] < 0.5
    assert not heard(ps.Poisson(observe(truth, gaussian(1.3)), ps.Blur(gaussian(1.3), "reflect")))[
        0
    ]
