"""One reconstruction of a layer. It uses no Qt, so it can run in any thread."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import io
from ..instrument import Setup
from ..instrument.dataset import Dataset
from ..instrument.observation import combine


class Cancelled(Exception):
    """The user stopped the run."""


@dataclass(frozen=True)
class Answer:
    """`images` are shaped like the layer, less any axis that was added up."""

    images: dict[str, np.ndarray]
    table: list[dict[str, Any]]
    notes: list[str]


@dataclass(frozen=True)
class Job:
    """`stop` may be set from another thread."""

    setup: Setup
    image: io.Image
    prior: str
    labels: np.ndarray | None = None
    stop: threading.Event = field(default_factory=threading.Event)

    def run(self, progress: Callable[[str, int, int], object]) -> Answer:
        """Raises `Cancelled` soon after `stop` is set."""
        import torch

        from ..inference.reconstruction import reconstruct
        from ..report import Regions

        def tell(stage: str, done: int, total: int) -> None:
            if self.stop.is_set():
                raise Cancelled
            progress(stage, done, total)

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            given = combine([Dataset.of(self.setup, self.image)])
            regions = None if self.labels is None else Regions(self.labels)
            result = reconstruct(
                given.model if given.unknown else given.likelihood,
                self.prior,
                device="cuda" if torch.cuda.is_available() else "cpu",
                progress=tell,
                frames=given.frames,
                movie=given.layout.timed,
                spacing=given.spacing,
                track={"regions": regions} if regions else None,
                unknown=given.unknown,
            )
        maps = {"residual": result.residual, "std": result.std, "mean": result.mean}
        return Answer(
            {name: given.layout.restore(values.cpu().numpy()) for name, values in maps.items()},
            regions.table(result) if regions else [],
            [
                f"Prior: {result.prior}.",
                *(str(w.message) for w in caught if w.category is UserWarning),
            ],
        )
