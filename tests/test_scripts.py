import sys

import adapt_learned
import numpy as np
import pytest
import reproduce_paper
import torch
import train_denoiser
import train_learned
from PIL import Image
from problems import error, quiet, scene
from safetensors.torch import load_file

import photonsample as ps
from photonsample.cli import main
from photonsample.methods.unrolled.movie.network import MovieNetwork
from photonsample.training import adapt, adapting, course, movie_course


def test_training_on_a_folder_resumes_to_the_same_weights(tmp_path, monkeypatch):
    (tmp_path / "images").mkdir()
    Image.fromarray((50 * scene((70, 80), 1.0)).astype("u1")).save(tmp_path / "images" / "a.png")
    monkeypatch.setattr(train_denoiser, "BATCH", 2)
    monkeypatch.setattr(train_denoiser.progress, "SAVE_EVERY", 2)
    monkeypatch.setattr(train_denoiser, "validate", lambda *_: 0.0)
    batch, calls = train_denoiser.patches.batch, iter((1, 1, 0))

    def train(out, batch=batch):
        words = ["--out", str(tmp_path / out), "--images", str(tmp_path / "images"), "--steps", "4"]
        monkeypatch.setattr(sys, "argv", ["train_denoiser.py", *words])
        monkeypatch.setattr(train_denoiser.patches, "batch", batch)
        with torch.random.fork_rng():
            train_denoiser.main()
        return ps.load_denoiser(tmp_path / out / "denoiser.safetensors").state_dict()

    whole = train("whole")
    with pytest.raises(ZeroDivisionError):
        train("broken", lambda *args: 1 / next(calls) and batch(*args))
    halfway = ps.load_denoiser(tmp_path / "broken" / "denoiser.safetensors").state_dict()
    assert not torch.equal(halfway["tail.weight"], whole["tail.weight"])
    assert all(torch.equal(value, whole[name]) for name, value in train("broken").items())


def test_synthetic_images_are_seeded_and_in_range():
    first, second = (train_denoiser.patches.default_images(2, seed=3)[:2] for _ in range(2))
    for image, twin in zip(first, second, strict=True):
        assert torch.equal(image, twin)
        assert 0 <= image.min() < image.max() <= 1


@pytest.mark.filterwarnings("ignore:Not converged")  # its runs are cut short
def test_the_papers_study_keeps_each_finished_run(tmp_path, monkeypatch):
    monkeypatch.setattr(reproduce_paper, "QUICK", 50)
    first = reproduce_paper.Study(tmp_path, False, "cpu").chain("binomial", "R-SKROCK")
    monkeypatch.setattr(ps, "reconstruct", None, raising=False)
    again = reproduce_paper.Study(tmp_path, False, "cpu").chain("binomial", "R-SKROCK")
    np.testing.assert_array_equal(first.analysis["nrmse"], again.analysis["nrmse"])


def trained(folder, monkeypatch, *words):
    words = ["train_learned.py", "--out", str(folder), "--pool", "4", *words]
    monkeypatch.setattr(sys, "argv", words)
    with torch.random.fork_rng():
        try:
            train_learned.main()
        finally:
            torch.set_flush_denormal(False)  # which the script turns on for its process
    return folder / "learned.safetensors"


@pytest.mark.parametrize("axes", [2, 3])
def test_the_learned_prior_trains_from_nothing(axes, tmp_path, monkeypatch):
    kinds = [[course.Kind(1, 2, (24,) * axes, (1.0, 10.0), stds)] for stds in (None, (1, 2))]
    monkeypatch.setattr(course, "KINDS", {axes: kinds})
    path = trained(tmp_path, monkeypatch, "--axes", str(axes), "--steps", "2")
    with pytest.warns(UserWarning, match="does not fit"):  # it has no noise
        mean = quiet(ps.Poisson(np.full([9] * axes, 4), saturation=np.inf), ps.Learned(path)).mean
    assert ((mean > 3) & (mean < 5)).all()


def test_training_reaches_every_weight_of_a_movies_networks(tmp_path, monkeypatch):
    kinds = [course.Kind(0.5, 5, (24, 24), (1.0, 10.0), stds) for stds in (None, (1, 2))]
    monkeypatch.setattr(movie_course, "KINDS", kinds)
    first, second = (
        load_file(trained(tmp_path / rate, monkeypatch, "--movie", "--steps", "2", "--rate", rate))
        for rate in ("0", "0.3")
    )
    assert first.keys() == MovieNetwork().state_dict().keys()
    for name, value in second.items():
        assert value.isfinite().all()
        assert not torch.equal(value, first[name]), name


STRIPES = np.tile([0.3, 0.3, 2.0], (64, 22))


def errors_on_stripes(*priors):
    likelihood = ps.Poisson(ps.Poisson.simulate(STRIPES, seed=2))
    return [error(quiet(likelihood, prior).mean, STRIPES) for prior in priors]


@pytest.fixture
def stripes(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", ps.Poisson.simulate(np.stack([STRIPES] * 6), seed=1))
    monkeypatch.setattr(adapting, "BATCH", {2: 2})
    monkeypatch.setattr(adapting, "RATE", 0.01)
    monkeypatch.setattr(
        adapting, "KINDS", {2: [None, [course.Kind(1, 1, (24, 24), (1, 9), (1, 2))]]}
    )
    monkeypatch.setattr(adapting, "POOL", 4)
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:The data does not fit")  # the shipped network loses the stripes
def test_the_script_adapts_to_a_new_kind_of_scene(stripes, monkeypatch):
    monkeypatch.setattr(
        sys, "argv", ["adapt_learned.py", "a.npy", "--frames", "--out", ".", "--steps", "40"]
    )
    adapt_learned.main()
    before, after = errors_on_stripes("learned", ps.Learned("learned.safetensors"))
    assert after < 0.8 * before


@pytest.mark.filterwarnings("ignore:.*Not converged")  # 40 steps at a high rate leave it restless
@pytest.mark.filterwarnings("ignore:The data does not fit")  # the shipped network loses the stripes
@pytest.mark.filterwarnings("ignore:.*The data does not fit")  # so few steps leave some stripes out
def test_the_command_adapts_and_reports_the_gain(stripes, monkeypatch, capsys):
    monkeypatch.setattr(adapt, "_clock", lambda *_: np.linspace(0, 1, 40, endpoint=False))
    monkeypatch.setattr(adapt, "LOOKS", 2)
    words = ["adapt", "a.npy", "--stack", "frames", "--out", "w.safetensors", "--quiet"]
    assert main(words) == 0
    assert "The gain on held-out data is" in capsys.readouterr().out
    before, after = errors_on_stripes("learned", ps.Learned("w.safetensors"))
    assert after < 0.8 * before
    assert main(words) == 1
    assert "exists" in capsys.readouterr().err
    assert main(["reconstruct", "a.npy", "--stack=frames", "--prior=w.safetensors", "--out=o"]) == 0
    assert error(ps.Result.load("o/result.npz").mean[0], STRIPES) < 0.8 * before


@pytest.mark.filterwarnings("ignore:The data does not fit")  # the shipped network loses the stripes
def test_adapting_says_so_if_it_gains_nothing(stripes, monkeypatch):
    monkeypatch.setattr(adapt, "_clock", lambda *_: [])
    with pytest.warns(UserWarning, match="gained nothing"):
        prior = ps.adapt("a.npy", "w.safetensors", frames=True, progress=False)
    assert prior.gain == 0
    assert len(set(errors_on_stripes("learned", prior))) == 1
