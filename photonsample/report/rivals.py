"""The classical methods that a result is shown beside, at every setting worth trying."""

from collections.abc import Iterable, Iterator

import torch
from scipy import ndimage
from torch import Tensor

from ..operators import Operator

WIDTHS = tuple(0.4 * 1.25**k for k in range(16))  # up to 11 pixels


def _smoothed(counts: Tensor, width: float) -> Tensor:
    return torch.from_numpy(ndimage.gaussian_filter(counts.cpu().double().numpy(), width))


def gaussian_filters(counts: Tensor, widths: Iterable[float] = WIDTHS) -> Iterator[Tensor]:
    """One for each width."""
    return (_smoothed(counts, width) for width in widths)


def richardson_lucy(counts: Tensor, blur: Operator, iterations: int = 200) -> Iterator[Tensor]:
    """Every iterate, on the raw counts and on two smoothed copies. The blur must keep the flux."""
    for width in (0, 1, 2):
        data = _smoothed(counts, width).float()
        image = torch.full_like(data, float(data.mean()))
        for _ in range(iterations):
            image = image * blur.adjoint(data / blur(image).clamp_min(1e-9)).clamp_min(0)
            yield image
