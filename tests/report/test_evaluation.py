import numpy as np
import pandas as pd
import pytest
import torch
from problems import scene
from skimage.metrics import structural_similarity

import photonsample as ps
from photonsample.stats.metrics import ssim


def observe(truth):
    return ps.Poisson(ps.Poisson.simulate(truth, seed=0))


def test_ssim_is_scikit_images():
    truth = scene((30, 40), 9)
    noisy = truth + np.random.default_rng(0).normal(size=truth.shape)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": truth.max()}
    expected = structural_similarity(noisy, truth, **options)
    assert ssim(torch.tensor(noisy), torch.tensor(truth)) == pytest.approx(expected, abs=1e-3)


def test_rows_make_a_table_and_a_figure(tmp_path):
    priors = {"$network": "auto", "short": {"prior": "tv", "gradients": 50}}
    table = pd.DataFrame(ps.evaluate(priors, [scene()], observe, figure=tmp_path / "c.png"))
    assert list(table.method) == ["unrolled", "kinetic"]
    assert list(table.warnings.str.contains("Not converged")) == [False, True]
    assert table.filter(like="coverage").iloc[0].is_monotonic_increasing
    assert (tmp_path / "c.png").stat().st_size > 1000


def test_a_truth_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="truth 0 has shape"):
        ps.evaluate(["auto"], [scene()], lambda x: observe(x.T))
