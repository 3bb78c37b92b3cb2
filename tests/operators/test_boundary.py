import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from photonsample.operators.boundary import _by_index, extend

MODES = {"periodic": "wrap", "reflect": "symmetric", "zero": "constant"}


@pytest.mark.parametrize("form", [extend, _by_index])
@given(
    st.sampled_from(list(MODES)), st.sampled_from([-2, -1, 0]), st.integers(0, 9), st.integers(0, 9)
)
def test_both_forms_extend_as_numpy_pads(form, boundary, axis, before, after):
    x, widths = torch.arange(1.0, 13).view(3, 1, 4), [(0, 0)] * 3
    widths[axis] = (before, after)
    wanted = np.pad(x, widths, MODES[boundary])
    np.testing.assert_array_equal(form(x, axis, before, after, boundary), wanted)
