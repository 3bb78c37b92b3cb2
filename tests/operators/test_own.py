"""Operators that come from the user or from deepinv."""

import numpy as np
import pytest
import torch
from problems import error, loud, quiet, scene

import photonsample as ps

TRUTH = torch.tensor(np.stack([scene((16, 16), level) for level in (20, 60, 9)] * 2)).float()
BATCH = TRUTH.view(2, 3, 16, 16)


class Mix(ps.Operator):
    """Light leaks from one channel into the others."""

    matrix = torch.tensor([[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0.1, 0, 0.9]])

    def forward(self, x):
        return torch.einsum("dc,...cyx->...dyx", self.matrix.to(x), x)

    def adjoint(self, y):
        return torch.einsum("dc,...dyx->...cyx", self.matrix.to(y), y)


class Shrink(ps.Operator):
    reach = 1

    def forward(self, x):
        return x[..., ::2] + x[..., 1::2]

    def adjoint(self, y):
        return y.repeat_interleave(2, -1)


def physics(name):
    from deepinv import physics

    kernels = torch.rand(2, 1, 3, 3, generator=torch.Generator().manual_seed(0))
    kernels /= kernels.sum((2, 3), keepdim=True)
    return {
        "blur": lambda: physics.Blur(kernels[:1], "valid"),
        "blur of each": lambda: physics.Blur(kernels, "circular"),
        "mosaic": lambda: physics.Demosaicing((3, 16, 16)),
        "bicubic": lambda: physics.Downsampling((3, 16, 16), "bicubic", 2),
        "tomography": lambda: physics.Tomography(20, 16, normalize=False),
    }[name]()


@pytest.mark.filterwarnings("ignore")  # deepinv's, and the fit of images with no edge
@pytest.mark.parametrize("name", ["blur", "blur of each", "mosaic", "bicubic", "tomography"])
@pytest.mark.parametrize("prior", ["auto", "sqrt-tv"])
def test_deepinvs_physics(name, prior):
    operator = physics(name)
    likelihood = ps.Poisson(ps.Poisson.simulate(BATCH, operator, seed=0), operator, axes="bcyx")
    torch.testing.assert_close(likelihood.rate(BATCH), operator.A(BATCH).maximum(likelihood.least))
    assert error(quiet(likelihood, prior, gradients=150).mean, BATCH.numpy()) < 0.4


@pytest.mark.parametrize(
    "operator", [Mix(), Shrink(), Shrink() @ ps.make_blur("gaussian:0.6"), Mix() + Mix()]
)
@pytest.mark.parametrize("prior", ["auto", "sqrt-tv"])
def test_a_subclass_on_a_batch_with_channels(operator, prior):
    likelihood = ps.Poisson(ps.Poisson.simulate(BATCH, operator, seed=0), operator, axes="bcyx")
    result = quiet(likelihood, prior, gradients=200)
    assert error(result.mean, BATCH.numpy()) < 0.25
    np.testing.assert_allclose(result.estimate("flux").mean, BATCH.sum((2, 3)), rtol=0.15)


@pytest.mark.parametrize("axes", ["bx", "byx"])
def test_a_matrix_serves_each_image_of_a_batch(axes):
    matrix = ps.Matrix(np.eye(256)[::-1] + 0.5 * np.eye(256), (16, 16))
    counts = ps.Poisson.simulate(TRUTH[:2], matrix, seed=0)
    together, alone = (
        loud(ps.Poisson(counts, matrix, axes=axes)),
        loud(ps.Poisson(counts[1], matrix)),
    )
    torch.testing.assert_close(together.mean[1], alone.mean, rtol=1e-3, atol=1e-3)


def test_a_function_may_take_its_channels_last():
    def forward(x):
        return x @ Mix.matrix.T

    truth = TRUTH[:3].permute(1, 2, 0).contiguous()
    likelihood = ps.Poisson(
        forward(truth).round(), ps.Linear(forward, None, (16, 16, 3)), axes="yxc"
    )
    torch.testing.assert_close(likelihood.rate(truth), forward(truth))


def test_a_function_that_clips_negative_values_stays_linear():
    operator = ps.Linear(lambda x: x.relu().cumsum(0), None, (16, 16))
    torch.testing.assert_close(operator(TRUTH[0] - 20), (TRUTH[0] - 20).cumsum(0))


def test_a_wrong_adjoint_is_refused():
    class Shift(ps.Operator):
        def forward(self, x):
            return x.roll(1, -1)

        adjoint = forward

    with pytest.raises(ValueError, match="not the transpose"):
        ps.Poisson(TRUTH[0].round(), Shift())


def test_reaches_add_up_in_turn_and_not_side_by_side():
    wide, narrow = ps.Blur(np.full((5, 9), 1 / 45)), ps.Blur(np.full((3, 3), 1 / 9))
    assert (wide @ narrow).reach_along(2) == [3, 5]
    assert (wide + Shrink() @ narrow).reach_along(2) == [2, 4]
    assert (wide + Mix()).reach is None
