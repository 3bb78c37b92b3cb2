import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import counted, filaments, gaussian, loud, quiet, same

import photonsample as ps
from photonsample.inference.tiles import Scene, Tiling, layout, solving
from photonsample.methods.chain.driver import Run
from photonsample.support import memory
from photonsample.support.windows import places


def observed(truth, blur):
    return ps.Poisson(ps.Poisson.simulate(truth, blur, seed=0), blur)


def worst_line(first, second):
    """The largest RMS difference of the means along any row or column, in stds."""
    squares = ((first.mean - second.mean) / second.std).square()
    lines = [squares.movedim(axis, 0).flatten(1).mean(1) for axis in range(squares.ndim)]
    return float(torch.cat(lines).max().sqrt())


@given(
    st.integers(1, 700),
    st.integers(8, 300),
    st.sampled_from([0.3, 2.0]),
    st.sampled_from(["reflect", "periodic"]),
)
def test_the_weights_add_up_to_one_and_each_tile_knows_its_place(size, side, width, boundary):
    scene, total = Scene((3, size), 1, [gaussian(width, 2, boundary)]), np.zeros((3, size))
    for tile in Tiling(side, [64, 64]).tiles(scene):
        total[tile.place] += tile.weights()
        np.testing.assert_array_equal(
            places(tile.window[1])[tile.own[1]], np.arange(size)[tile.place[1]]
        )
    np.testing.assert_allclose(total, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("prior", "shape", "blur"),
    [
        ("sqrt-tv", (48, 200), gaussian(1.5)),
        ("smooth-tv", (48, 200), gaussian(1.5, 2, "periodic")),
        ("smooth-tv", (10, 24, 96), gaussian(1.0, 3, "zero")),
        ("learned", (48, 150), gaussian(1.5)),
        ("learned", (130, 130), None),
    ],
)
def test_a_tiled_run_agrees_with_a_whole_one_in_every_row_and_column(prior, shape, blur):
    likelihood = observed(3 * filaments(shape) * np.linspace(0.3, 2, shape[-1]), blur)
    whole, tiled = quiet(likelihood, prior), quiet(likelihood, prior, tile=shape[-1] // 3)
    assert tiled.details["tiles"]["count"] >= 3
    assert worst_line(tiled, whole) < 0.3
    assert ((tiled.interval()[1] - whole.interval()[1]) / whole.std).mean().abs() < 0.1
    assert tiled.details["fit"]["ok"]


def test_a_sample_of_pieces_finds_the_weight_of_the_whole(monkeypatch):
    likelihood = observed(3 * np.tile(filaments((64, 100)), (1, 8)), gaussian(1.0))
    monkeypatch.setitem(layout.SAMPLE, 2, [64, 384])
    whole, tiled = (quiet(likelihood, "smooth-tv", tile=side) for side in (None, 400))
    assert tiled.weight == pytest.approx(whole.weight, rel=0.08)


def test_a_source_on_a_seam_keeps_its_flux_and_its_error_bar():
    truth, labels = np.full((32, 160), 0.5), np.zeros((32, 160), int)
    truth[16, 80], labels[10:22, 74:86], labels[:5] = 2000, 1, 2
    regions, likelihood = ps.Regions(labels), observed(truth, gaussian(1.5))
    whole, tiled = (
        regions.table(
            quiet(likelihood, "log-tv", gradients=8000, track={"regions": regions}, tile=side)
        )
        for side in (None, 80)
    )
    for ours, theirs in zip(tiled, whole, strict=True):
        assert abs(ours["flux"] - theirs["flux"]) < 0.3 * theirs["std"]
        assert ours["std"] == pytest.approx(theirs["std"], rel=0.2)


def test_a_job_that_does_not_fit_is_tiled_and_resumes_with_those_tiles(tmp_path, monkeypatch):
    likelihood, options = (
        counted((40, 600), operator=gaussian(1)),
        {"gradients": 60, "checkpoint_every": 0},
    )
    with monkeypatch.context() as patch:
        patch.setattr(memory, "available", lambda *_: 100 * likelihood.counts.numel())
        unbroken, blocks = quiet(likelihood, "tv", **options), iter(range(200))
        original = Run.block
        patch.setattr(Run, "block", lambda *args: (next(blocks), original(*args)))
        with pytest.raises(StopIteration):
            quiet(likelihood, "tv", checkpoint=tmp_path / "c", **options)
    done = {path: path.stat().st_mtime_ns for path in (tmp_path / "c.tiles").iterdir()}
    assert 0 < len(done) < unbroken.details["tiles"]["count"]
    assert same(quiet(likelihood, "tv", checkpoint=tmp_path / "c", **options), unbroken)
    assert all(path.stat().st_mtime_ns == time for path, time in done.items())


def test_without_histograms_intervals_follow_from_the_moments(tmp_path, monkeypatch):
    likelihood = counted((24, 160), 20)
    kept = quiet(likelihood, "learned", tile=64)
    monkeypatch.setattr(solving, "MOST_FOR_HISTOGRAMS", 0)
    quiet(likelihood, "learned", tile=64).save(tmp_path / "a.npz")
    bare = ps.Result.load(tmp_path / "a.npz")
    assert not bare.histogram
    assert ((bare.interval()[0] - kept.interval()[0]) / kept.std).mean().abs() < 0.1
    assert (bare.probability(20) - kept.probability(20)).abs().mean() < 0.02


def test_a_tile_with_no_data_is_nan_and_says_so():
    seen = np.broadcast_to(np.arange(300) < 130, (16, 300))
    with pytest.warns(UserWarning, match="Tile at"):
        result = loud(
            counted((16, 300), operator=ps.Mask(seen)), ps.TV(3.0), gradients=40, tile=100
        )
    assert result.mean[:, :130].isfinite().all()
    assert result.mean[:, 220:].isnan().all()
    assert "no data" in result.warnings[-1]


@pytest.mark.parametrize(
    ("likelihood", "options", "message"),
    [
        (counted(operator=ps.Bin(2)), {}, "cannot be cut"),
        (ps.Joint([counted(), counted()]), {}, "cannot be cut"),
        (counted(), {"samples": 3}, "no samples"),
        (counted(), {"track": {"peak": torch.max}}, "only Regions"),
    ],
)
def test_what_tiles_cannot_do_is_refused(likelihood, options, message):
    with pytest.raises(ValueError, match=message):
        quiet(likelihood, tile=16, **options)


def test_the_prior_is_chosen_on_the_same_sample_however_tightly_the_tiles_fit():
    stack = Scene((64, 1024, 1024), 1, [])
    roomy, tight = (Tiling.fitting(stack, 256, lambda n, m=m: n < m) for m in (10**8, 2 * 10**6))
    assert roomy == tight
