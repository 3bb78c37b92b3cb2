"""One progress bar for a whole call, or a few plain lines where there is no terminal."""

import sys
import time

from tqdm.auto import tqdm

QUIET = 10.0  # seconds before the first plain line; each later one waits twice as long


class Bar:
    """Shows the share of the call that is done, and the time that is left at that pace."""

    def __init__(self) -> None:
        self.begun, self.due, self.share = time.monotonic(), QUIET, 0.0
        live = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
        layout = "{desc}{percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
        self.bar = tqdm(total=1.0, bar_format=layout, smoothing=0) if live else None

    def show(self, stage: str, share: float) -> None:
        """It never goes back."""
        self.share = min(max(self.share, share), 1.0)
        elapsed = time.monotonic() - self.begun
        if self.bar is not None:
            self.bar.set_description(stage, refresh=False)
            self.bar.update(self.share - self.bar.n)
        elif elapsed >= self.due and self.share > 0 and sys.stderr:
            self.due, left = 2 * elapsed, tqdm.format_interval(elapsed * (1 / self.share - 1))
            print(f"{stage}: {self.share:.0%} done, about {left} left", file=sys.stderr, flush=True)

    def close(self, finished: bool) -> None:
        """Leave the bar on the screen."""
        if self.bar is not None:
            self.bar.n = 1.0 if finished else self.bar.n
            self.bar.close()
