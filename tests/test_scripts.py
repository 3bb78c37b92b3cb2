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

import photonsample as ps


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


def test_the_papers_study_keeps_each_finished_run(tmp_path, monkeypatch):
    monkeypatch.setattr(reproduce_paper, "QUICK", 50)
    first = reproduce_paper.Study(tmp_path, False, "cpu").chain("binomial", "R-SKROCK")
    monkeypatch.setattr(ps, "reconstruct", None, raising=False)
    again = reproduce_paper.Study(tmp_path, False, "cpu").chain("binomial", "R-SKROCK")
    np.testing.assert_array_equal(first.analysis["nrmse"], again.analysis["nrmse"])


@pytest.mark.parametrize("axes", [2, 3])
def test_the_learned_prior_trains_from_nothing(axes, tmp_path, monkeypatch):
    monkeypatch.setattr(train_learned, "BATCHES", {axes: [(2, (24,) * axes, (1.0, 10.0))]})
    words = ["--out", str(tmp_path), "--axes", str(axes), "--steps", "2", "--pool", "3"]
    monkeypatch.setattr(sys, "argv", ["train_learned.py", *words])
    with torch.random.fork_rng():
        train_learned.main()
    counts = torch.full((1, *[9] * axes), 4.0)
    mean = ps.Learned(tmp_path / "learned.safetensors").believe(counts, 0).mean
    assert ((mean > 3) & (mean < 5)).all()


def test_adapting_to_noisy_counts_helps_on_a_new_kind_of_scene(tmp_path, monkeypatch):
    stripes = np.tile([0.3, 0.3, 2.0], (64, 22))
    np.save(tmp_path / "a.npy", ps.Poisson.simulate(np.stack([stripes] * 6), seed=1))
    words = [str(tmp_path / "a.npy"), "--frames", "--out", str(tmp_path), "--steps", "40"]
    monkeypatch.setattr(sys, "argv", ["adapt_learned.py", *words])
    monkeypatch.setattr(adapt_learned, "BATCH", 2)
    monkeypatch.setattr(adapt_learned, "RATE", 0.03)
    adapt_learned.main()
    likelihood = ps.Poisson(ps.Poisson.simulate(stripes, seed=2))
    before, after = (
        error(quiet(likelihood, ps.Learned(path)).mean, stripes)
        for path in (None, tmp_path / "learned.safetensors")
    )
    assert after < 0.8 * before
