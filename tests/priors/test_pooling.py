import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import filaments
from scipy import ndimage

from photonsample.methods.unrolled.movie import motion, network
from photonsample.methods.unrolled.movie.pooling import REACH, Frames, Pool

SCENE, WHITE = ndimage.gaussian_filter(filaments((96, 96)), 0.8) + 0.3, torch.zeros(1, 2)
GATES = network.shipped(torch.device("cpu")).gates


def wide_open(signs, *_):
    return [torch.full_like(one[:, :1], 40.0) for one in signs]


def counted(truth, seed=0):
    counts = torch.from_numpy(np.random.default_rng(seed).poisson(truth)).float()
    return Frames(counts, torch.ones_like(counts), torch.zeros_like(counts))


def drifting(down, across, frames=20):
    shifts = np.outer(np.arange(frames) - frames / 2, (down, across))
    return np.stack([ndimage.shift(SCENE, s, order=1)[24:72, 24:72] for s in shifts])


@pytest.mark.parametrize("speed", [(0, 0), (0.3, -0.2), (-0.7, 1.2)])
def test_the_motion_is_found_to_a_pixel_in_nine_frames_despite_a_flash(speed):
    truth = drifting(*speed)
    truth[9, 20:28, 20:28] += 20
    (ahead, _), (behind, _) = Pool(GATES, counted(truth), WHITE).links[2][:2]
    for link in (ahead, behind):
        wanted = link.lag * torch.tensor(speed[::-1])[:, None, None]
        inside = link.flow[..., 2:4, 2:4]  # what is further out may leave the frame
        assert (inside - wanted).norm(dim=1).median() < 1


def test_a_flow_and_its_reverse_undo_each_other():
    flow = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(1, 2, 12, 12)), (0, 0, 3, 3)
    )
    flow = torch.from_numpy(2 * flow / flow.std() + 3).float()
    there_and_back = motion.chained(torch.cat([motion.reverse(flow), flow]), 1, 2)
    assert there_and_back.abs().max() < 0.1 < (flow - 3).abs().max()


@given(st.integers(1, 50), st.integers(1, 9), st.integers(1, 9), st.data())
def test_no_photon_is_counted_twice(frames, height, width, data):
    flat, at = torch.ones(frames, height, width), data.draw(st.integers(0, frames - 1))
    pool, pulse = Pool(wide_open, Frames(flat, flat, 0 * flat), WHITE), 0 * flat
    pulse[at] = 1
    pool.repeat(Frames(pulse, flat, 0 * flat))
    rate, exposure, _ = pool.levels[-1]
    taken = (rate * exposure)[:, 0, 0]
    assert torch.minimum(taken.abs(), (taken - 1).abs()).max() < 1e-4
    assert taken[at] == pytest.approx(1, abs=1e-4)
    assert not taken[(torch.arange(frames) - at).abs() > REACH].any()


def test_a_pool_is_as_noisy_as_its_exposure_says():
    truth, rng = drifting(0.4, 0.1), np.random.default_rng(1)
    pool = Pool(GATES, counted(truth), WHITE)
    exposure, hidden = (torch.from_numpy(rng.uniform(0.2, 3, truth.shape)).float() for _ in "eh")
    noise = (
        torch.from_numpy(rng.normal(size=truth.shape)).float() * ((2 + hidden) / exposure).sqrt()
    )
    pool.repeat(Frames(2 + noise, exposure, hidden))
    rate, exposure, hidden = pool.levels[-1]
    squares = (rate - 2).square() * exposure / (2 + hidden)
    # Frames share their photons, so there may be no more independent values than one frame has.
    assert squares.mean() == pytest.approx(1, abs=4 * (2 / squares[0].numel()) ** 0.5)
    assert exposure.mean() > 8 * 1.6
