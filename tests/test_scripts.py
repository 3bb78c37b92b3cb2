import sys

import numpy as np
import pytest
import reproduce_paper
import torch
import train_denoiser
from PIL import Image
from problems import scene

import photonsample as ps


def test_training_on_a_folder_resumes_to_the_same_weights(tmp_path, monkeypatch):
    (tmp_path / "images").mkdir()
    Image.fromarray((50 * scene((70, 80), 1.0)).astype("u1")).save(tmp_path / "images" / "a.png")
    monkeypatch.setattr(train_denoiser, "BATCH", 2)
    monkeypatch.setattr(train_denoiser, "SAVE_EVERY", 2)

    def train(out, validate=lambda *_: 0.0):
        words = ["--out", str(tmp_path / out), "--images", str(tmp_path / "images"), "--steps", "4"]
        monkeypatch.setattr(sys, "argv", ["train_denoiser.py", *words])
        monkeypatch.setattr(train_denoiser, "validate", validate)
        with torch.random.fork_rng():
            train_denoiser.main()
        return ps.load_denoiser(tmp_path / out / "denoiser.safetensors").state_dict()

    whole = train("whole")
    with pytest.raises(ZeroDivisionError):
        train("broken", lambda *_: 1 / 0)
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
