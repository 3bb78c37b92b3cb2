"""Muon (Jordan et al. 2024) for convolutions, and Adam for the other parameters.

torch.optim.Muon takes only matrices, and works in bfloat16, which most CPUs emulate slowly.
"""

import torch
from torch import Tensor, nn


def _orthogonal(matrix: Tensor) -> Tensor:
    """Move all singular values near 1, by Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, 2.0315 * gram @ gram - 4.775 * gram, matrix, beta=3.4445)
    return matrix


class Optimizer:
    """Keeps its state as a flat dictionary of tensors, which safetensors can store."""

    def __init__(
        self, network: nn.Module, precision: torch.dtype = torch.float32, pace: float = 0.1
    ) -> None:
        """Updates are made orthogonal in `precision`. Adam's rate is `pace` times Muon's."""
        self.precision, self.pace = precision, pace
        self.parameters = dict(network.named_parameters())
        self.state = {
            f"{moment}.{name}": torch.zeros_like(value)
            for name, value in self.parameters.items()
            for moment in ("first", "second")
        }

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Apply the gradients, and clear them."""
        for name, value in self.parameters.items():
            gradient, value.grad = value.grad, None
            assert gradient is not None
            first = self.state[f"first.{name}"].lerp_(gradient, 0.07)
            if "body" in name.split(".") and value.ndim >= 4:
                ahead = gradient.lerp(first, 0.93).flatten(1).to(self.precision)
                update = _orthogonal(ahead).reshape(value.shape)
                value.mul_(1 - 0.02 * rate).sub_(update, alpha=rate)
            else:
                second = self.state[f"second.{name}"].lerp_(gradient.square(), 0.01)
                value.addcdiv_(first, second.sqrt() + 1e-10, value=-self.pace * rate)
