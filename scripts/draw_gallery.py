"""Run the code of the users' guides, and put the pictures that it draws into docs/images."""

import contextlib
import re
import tempfile
from pathlib import Path

from PIL import Image, ImageSequence

DOCS = Path(__file__).resolve().parents[1] / "docs"
GUIDES = ("astronomy", "microscopy", "single-photon", "lifetime", "depth")


def main() -> None:
    """The pictures are cut to 256 colours, which makes them a third of the size."""
    text = "".join((DOCS / f"{name}.md").read_text("utf-8") for name in GUIDES)
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks), {})
        with Image.open("live/preview.gif") as movie:
            first, *others = (
                x.convert("L").reduce(2).quantize(32) for x in ImageSequence.Iterator(movie)
            )
        first.save(
            DOCS / "images/preview.gif", save_all=True, append_images=others, duration=100, loop=0
        )
        for path in [*Path().glob("*.png"), Path("live/traces.png")]:
            Image.open(path).convert("RGB").quantize(256).save(DOCS / "images" / path.name)


if __name__ == "__main__":
    main()
