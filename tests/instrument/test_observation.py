"""tests/cli covers files and flags. A script can also pass arrays and numbers."""

import numpy as np
import pytest
from problems import counted, same

import photonsample as ps
from photonsample.instrument import Setup, observe


def test_a_script_gets_the_likelihood_that_it_could_have_built(tmp_path):
    counts = counted().counts.numpy()
    np.save(tmp_path / "data.npy", 2 * counts + 10)
    mask = np.broadcast_to(np.arange(20) > 2, counts.shape)
    setup = Setup(
        str(tmp_path / "data.npy"),
        gain=2,
        offset=10,
        psf=np.ones((1, 2)),
        background=0.5,
        mask=mask,
    )
    with pytest.warns(UserWarning, match="Counts are|normalised|off centre") as caught:
        found = observe(setup).likelihood
    assert len(caught) == 3
    wanted = ps.Poisson(counts, ps.Mask(mask) @ ps.Blur([[0.5, 0.5]], "reflect"), 0.5)
    assert same(found.state_dict(), wanted.state_dict())
