"""The variable u that a prior acts on, and the image x that it stands for.

Every scale has x = 0 at u = 0, so samplers keep one wall and need not know the scale.
"""

from torch import Tensor, nn

SOFTENING = 1000  # the log scale turns linear below level / SOFTENING


class Scale(nn.Module):
    """x = u. `level` is the image's rough mean."""

    level: Tensor
    roughness = 5.0  # a first guess of TV's weight, for an image whose mean is 1

    def __init__(self, level: Tensor) -> None:
        super().__init__()
        self.register_buffer("level", level)

    def image(self, u: Tensor) -> Tensor:
        """x."""
        return u

    def variable(self, x: Tensor) -> Tensor:
        """u."""
        return x

    def chain(self, gradient: Tensor, u: Tensor, x: Tensor) -> Tensor:
        """Multiply `gradient` by dx/du, in place."""
        return gradient

    def bend(self, x: Tensor) -> Tensor | float:
        """d²x/du²."""
        return 0.0

    def span(self, u: Tensor) -> Tensor:
        """About x / (dx/du): the change in u that doubles the image."""
        return u


class Sqrt(Scale):
    """x = level u²."""

    roughness = 8.0

    def image(self, u: Tensor) -> Tensor:
        return u.square().mul_(self.level)

    def variable(self, x: Tensor) -> Tensor:
        return (x / self.level).sqrt()

    def chain(self, gradient: Tensor, u: Tensor, x: Tensor) -> Tensor:
        return gradient.mul_(u).mul_(2 * self.level)

    def bend(self, x: Tensor) -> Tensor:
        return 2 * self.level

    def span(self, u: Tensor) -> Tensor:
        return u / 2


class FourthRoot(Scale):
    """x = level u⁴."""

    roughness = 16.0

    def image(self, u: Tensor) -> Tensor:
        return u.square().square().mul_(self.level)

    def variable(self, x: Tensor) -> Tensor:
        return (x / self.level).sqrt().sqrt()

    def chain(self, gradient: Tensor, u: Tensor, x: Tensor) -> Tensor:
        return gradient.mul_(u * u * u).mul_(4 * self.level)

    def bend(self, x: Tensor) -> Tensor:
        return (x / self.level).sqrt_().mul_(12 * self.level)

    def span(self, u: Tensor) -> Tensor:
        return u / 4


class Log(Scale):
    """x = level (exp(u) - 1) / 1000."""

    roughness = 1.3

    def image(self, u: Tensor) -> Tensor:
        return (u.exp() - 1).mul_(self.level / SOFTENING)

    def variable(self, x: Tensor) -> Tensor:
        return (SOFTENING * x / self.level).log1p()

    def chain(self, gradient: Tensor, u: Tensor, x: Tensor) -> Tensor:
        return gradient.mul_(self.bend(x))

    def bend(self, x: Tensor) -> Tensor:
        return x + self.level / SOFTENING

    def span(self, u: Tensor) -> Tensor:
        return u.clamp_max(1)


SCALES: dict[str, type[Scale]] = {
    "linear": Scale,
    "sqrt": Sqrt,
    "log": Log,
    "fourth-root": FourthRoot,
}
