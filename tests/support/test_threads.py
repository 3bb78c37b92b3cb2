"""A scripted clock stands in for a crowded machine."""

from types import SimpleNamespace

import pytest
import torch
from problems import counted, quiet

import photonsample as ps
from photonsample.support import threads


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("together", "exact", "expected"),
    [(0.05, True, [2, 2, 2]), (0.5, True, [2, 1, 1, 1]), (0.5, False, [2, 1, 2, 2])],
)
def test_one_thread_stands_in_only_if_it_is_quicker_and_gives_the_same_bits(
    together, exact, expected, monkeypatch
):
    clock, used = {"wall": 1.0, "processor": 0.0}, []

    def work(x):
        used.append(torch.get_num_threads())
        clock["wall"] += together if used[-1] == 2 else 0.1
        clock["processor"] += 0.1
        return x if exact else x * used[-1]

    scripted = SimpleNamespace(
        monotonic=lambda: clock["wall"], process_time=lambda: clock["processor"]
    )
    monkeypatch.setattr(threads, "time", scripted)
    with threads.held_back():
        assert (torch.get_num_threads(), threads.count()) == (1, 2)
        results = [threads.shared(work, torch.ones(1)).item() for _ in range(3)]
    assert (used, len(set(results)), torch.get_num_threads()) == (expected, 1, 2)


def test_a_users_own_network_keeps_all_the_threads():
    seen = set()

    def denoiser(x, sigma):
        seen.add(torch.get_num_threads())
        return 0.9 * x

    quiet(counted(), ps.PnP(denoiser), gradients=10)
    assert seen == {2}
