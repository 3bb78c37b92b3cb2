import os
import shutil
import signal
import warnings

import numpy as np
import pytest
import torch
from problems import DATA, counted, quiet, same, scene

import photonsample as ps
from photonsample.methods.chain.driver import Run
from photonsample.run.checkpoint import Checkpoint
from photonsample.support import archive


class Crash(Exception):
    pass


def crash_after(monkeypatch, blocks, action=None):
    original, calls = Run.block, iter(range(blocks, -(10**9), -1))

    def block(run, compile):
        if next(calls) == 0:
            if action is None:
                raise Crash
            action()
        original(run, compile)

    monkeypatch.setattr(Run, "block", block)


def blurred():
    return counted(operator=ps.Blur([[0.3, 0.7]], "reflect"))


def dimmed():
    return counted(operator=ps.Exposure(np.linspace(0.5, 1, 20) * np.ones((24, 1))))


def gamma_pixels(counts):
    return (counts + 4) / 3, (counts + 4) / 9


def stack():
    return ps.Poisson(ps.Poisson.simulate(np.stack([scene((8, 8), 3), scene((8, 8), 9)]), seed=0))


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (counted, {"prior": "tv", "gradients": 120, "chains": 2, "samples": 3, "analyse": True}),
        (blurred, {"prior": "log-tv", "gradients": 160, "compile": True}),
        (blurred, {"prior": "tv", "sampler": "myuula", "gradients": 160, "compile": True}),
        (counted, {"prior": "tv", "sampler": "pmala", "gradients": 80}),
        (counted, {"prior": "tv", "sampler": "spa", "gradients": 80}),
        (blurred, {"prior": "pnp", "gradients": 40, "samples": 2}),
        (
            counted,
            {"prior": ps.Energy(lambda x: x.diff().abs().flatten(1).sum(1)), "gradients": 60},
        ),
        (counted, {"prior": ps.Latent(torch.sigmoid, (1, 24, 20)), "gradients": 300}),
        (blurred, {"prior": ps.Learned(gamma_pixels), "gradients": 40, "chains": 2}),
        (counted, {"prior": ps.Learned(gamma_pixels), "gradients": 40}),
        (dimmed, {"prior": ps.Learned(gamma_pixels), "gradients": 40}),
        (stack, {"prior": "tv", "frames": True, "gradients": 40}),
    ],
)
@pytest.mark.filterwarnings("ignore:The data does not fit")  # one prior ignores the scene
def test_a_run_that_keeps_crashing_ends_like_an_unbroken_one(make, options, tmp_path, monkeypatch):
    whole, crashes = quiet(make(), **options), 0
    while True:
        with monkeypatch.context() as patch:
            crash_after(patch, 9)
            try:
                resumed = quiet(make(), **options, checkpoint=tmp_path / "c", checkpoint_every=0)
                break
            except Crash:
                crashes += 1
    assert 2 <= crashes < 20
    assert same(resumed, whole)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_stops(number, tmp_path, monkeypatch):
    options = {"gradients": 100, "checkpoint": tmp_path / "c", "seed": None}
    before = signal.getsignal(number)
    with monkeypatch.context() as patch:
        crash_after(patch, 20, lambda: os.kill(os.getpid(), number))
        with pytest.raises(KeyboardInterrupt, match="saved to"):
            quiet(counted(), "tv", **options)
    assert signal.getsignal(number) is before
    resumed = quiet(counted(), "tv", **options)
    assert same(resumed, quiet(counted(), "tv", gradients=100, seed=resumed.seed))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"likelihood": counted(level=3.0)}, "data"),
        ({"likelihood": ps.Poisson(counted().counts, ps.Blur([[0.5, 0.5]]))}, "operator"),
        ({"prior": ps.TV(2.0)}, "prior"),
        ({"gradients": 30}, "gradients"),
        ({"seed": 1}, "seed"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(change, named, tmp_path):
    options = {
        "likelihood": counted(),
        "prior": "tv",
        "gradients": 20,
        "checkpoint": tmp_path / "c",
    }
    quiet(**options)
    before = (tmp_path / "c").read_bytes()
    with pytest.raises(ValueError, match=f"differs in: {named}"):
        quiet(**options | change)
    assert (tmp_path / "c").read_bytes() == before


def test_a_file_that_is_no_checkpoint_is_kept(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="not a whole photonsample checkpoint"):
        quiet(counted(), gradients=20, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_failed_write_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    options = {"gradients": 60, "checkpoint": tmp_path / "c", "checkpoint_every": 0}

    def fill_disk(file, *array, **options):
        file.write(b"half")
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        crash_after(patch, 10, lambda: patch.setattr(np, "save", fill_disk))
        with pytest.warns(UserWarning, match="run goes on: No space") as caught:
            finished = quiet(counted(), "tv", **options)
    assert sum("No space" in str(note.message) for note in caught) == 1
    assert same(finished, quiet(counted(), "tv", gradients=60))
    assert os.listdir(tmp_path) == ["c"]
    assert same(quiet(counted(), "tv", **options), quiet(counted(), "tv", gradients=60))


def test_a_checkpoint_in_use_is_locked(tmp_path, monkeypatch):
    options, refusals = {"gradients": 40, "checkpoint": tmp_path / "c"}, []

    def second_job():
        with pytest.raises(OSError, match="in use by another job") as refusal:
            quiet(counted(), "tv", **options)
        refusals.append(refusal)

    crash_after(monkeypatch, 3, second_job)
    assert same(quiet(counted(), "tv", **options), quiet(counted(), "tv", **options))
    assert len(refusals) == 1


def test_a_version_1_checkpoint_resumes(tmp_path, monkeypatch):
    """It was saved during the sampling of this very call, after its pilot runs."""
    shutil.copy(DATA / "checkpoint-v1.npz", tmp_path / "c")
    old = ps.Result.load(DATA / "result-v1.npz")
    saves = []
    monkeypatch.setattr(Checkpoint, "save", lambda self, running: saves.append(running))
    likelihood = ps.Poisson(np.arange(64).reshape(8, 8) % 7 + 1, ps.Blur([[0.25, 0.5, 0.25]]))
    result = quiet(
        likelihood, gradients=1200, samples=2, checkpoint=tmp_path / "c", checkpoint_every=0
    )
    assert len(saves) < 20
    assert result.weight == old.weight
    assert ((result.mean - old.mean).abs() < 0.3 * old.std).all()
    assert torch.equal(result.traces["flux"][:, :20], old.traces["flux"][:, :20])


def test_a_version_1_checkpoint_keeps_its_priors_and_floor(tmp_path, monkeypatch):
    """The first release left this default call in its second pilot run."""
    shutil.copy(DATA / "checkpoint-v1-pilot.npz", tmp_path / "c")
    counts = np.zeros((10, 10))
    counts[2:5, 3:8], counts[7, 1] = np.arange(15).reshape(3, 5) % 4 * 9 + 20, 2
    likelihood = ps.Poisson(counts, ps.Blur([[0.25, 0.5, 0.25]]))
    with monkeypatch.context() as patch:  # and it stays so once it is saved in today's format
        crash_after(patch, 3)
        with pytest.raises(Crash):
            quiet(likelihood, checkpoint=tmp_path / "c", checkpoint_every=0)
    result = quiet(likelihood, checkpoint=tmp_path / "c")
    assert list(result.details["scores"]) == ["sqrt-tv", "tv", "log-tv"]
    assert result.details["floor"] == pytest.approx(0.01 * counts.mean())
    assert result.prior == "log-tv"
    assert result.converged


def test_a_version_2_checkpoint_resumes(tmp_path):
    """It was saved in this very call, after the warm-up of its learned prior."""
    shutil.copy(DATA / "checkpoint-v2.npz", tmp_path / "c")
    likelihood = ps.Poisson(np.arange(64).reshape(8, 8) % 7 + 1, ps.Blur([[0.25, 0.5, 0.25]]))
    with pytest.warns(UserWarning, match="learned prior starts again"):
        result = quiet(likelihood, "learned", gradients=60, checkpoint=tmp_path / "c")
    assert result.mean.sum() == pytest.approx(likelihood.counts.sum().item(), rel=0.05)


@pytest.mark.parametrize("name", ["v2-frames", "v3"])
def test_a_checkpoint_keeps_its_finished_frames(name, tmp_path):
    """Each was saved in this very call, once the first frame was done."""
    shutil.copy(DATA / f"checkpoint-{name}.npz", tmp_path / "c")
    with np.load(tmp_path / "c") as file:
        (first,) = (
            file[key] for key in file if key.startswith("finished") and key.endswith("/mean")
        )
    counts, stages = np.arange(128).reshape(2, 8, 8) % 7 + 1, set()
    options = {"frames": True, "gradients": 40, "checkpoint": tmp_path / "c"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*starts again")
        result = quiet(
            ps.Poisson(counts), "learned", **options, progress=lambda k, *_: stages.add(k[:7])
        )
    assert stages == {"frame 1"}
    np.testing.assert_array_equal(result.mean[0], first)
    assert (result.interval()[1] > result.mean).all()


@pytest.mark.filterwarnings("ignore:The gain is only known")  # the frames are tiny
def test_a_version_2_checkpoint_keeps_its_cameras_calibration(tmp_path):
    """It was saved in this very call, during the second frame."""
    shutil.copy(DATA / "checkpoint-v2-camera.npz", tmp_path / "c")
    camera, stages = ps.Camera(np.load(DATA / "readings.npy")), set()
    options = {"frames": True, "gradients": 40, "checkpoint": tmp_path / "c"}
    result = quiet(camera, "sqrt-tv", **options, progress=lambda k, *_: stages.add(k[:7]))
    first, second = (frame["camera"]["gain"] for frame in result.details["frames"])
    assert stages == {"frame 1"}
    assert first == second != camera.calibration.gain


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tv", {"prior": "sqrt-tv", "gradients": 200}),
        ("budget", {"gradients": 200}),  # which was too small for "auto" to use the network
        ("default", {"track": {"top": lambda x: x.max()}}),
    ],
)
def test_a_version_3_checkpoint_ends_as_it_would_have(name, options, tmp_path):
    """Each was saved in this very call: the last at its end, and the others half way."""
    shutil.copy(DATA / f"checkpoint-v3-{name}.npz", tmp_path / "c")
    likelihood = ps.Poisson(np.arange(64).reshape(8, 8) % 7 + 1, ps.Blur([[0.25, 0.5, 0.25]]))
    done = []
    result = quiet(
        likelihood, **options, checkpoint=tmp_path / "c", progress=lambda _, n, __: done.append(n)
    )
    assert min(done, default=99) > 40
    np.testing.assert_allclose(result.mean, np.load(DATA / "endings-v3.npz")[name], rtol=0.01)


def test_a_version_3_pnp_checkpoint_goes_on_from_its_image(tmp_path):
    shutil.copy(DATA / "checkpoint-v3-pnp.npz", tmp_path / "c")
    likelihood = ps.Poisson(np.arange(64).reshape(8, 8) % 7 + 1, ps.Blur([[0.25, 0.5, 0.25]]))
    with pytest.warns(UserWarning, match="goes on from its last image"):
        result = quiet(likelihood, "pnp", gradients=80, checkpoint=tmp_path / "c")
    assert (
        abs(result.mean.numpy() - np.load(DATA / "endings-v3.npz")["pnp"]) < 2 * result.std.numpy()
    ).all()


def test_a_version_4_checkpoint_of_a_batch_ends_as_its_version_3_result(tmp_path):
    shutil.copy(DATA / "checkpoint-v4.npz", tmp_path / "c")
    counts, done = np.arange(128).reshape(2, 8, 8) % 7 + 1, []
    result = quiet(
        ps.Poisson(counts, ps.Blur([[0.25, 0.5, 0.25]]), axes="byx"),
        "sqrt-tv",
        gradients=200,
        checkpoint=tmp_path / "c",
        progress=lambda _, n, __: done.append(n),
    )
    old = ps.Result.load(DATA / "result-v3.npz")
    assert (old.method, old.axes) == ("kinetic", "byx")
    assert min(done) > 30  # where it was saved
    np.testing.assert_allclose(result.mean, old.mean, rtol=0.01)


def test_an_earlier_releases_job_goes_on_with_a_width_that_is_fitted_anew(tmp_path):
    def job(width, fitted=True):
        blur = ps.make_blur(f"gaussian:{width}")
        blur.record = {"at_most": 2} if fitted else {}
        return quiet(ps.Poisson(counted().counts, blur), checkpoint=tmp_path / "ck")

    first = job(1.5)
    content = archive.read(tmp_path / "ck", "checkpoint", 4)
    archive.write(tmp_path / "ck", content, "checkpoint", 3)
    with pytest.raises(ValueError, match="differs in: operator"):
        job(1.52, fitted=False)
    with pytest.warns(UserWarning, match="as this release fits it"):
        assert torch.equal(job(1.52).mean, first.mean)
