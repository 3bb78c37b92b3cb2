"""Run the code of docs/gallery.md, and put the pictures that it draws into docs/images."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    """The pictures are cut to 256 colours, which makes them a third of the size."""
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "gallery.md").read_text("utf-8"), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks), {})
        shutil.copy("live/preview.gif", DOCS / "images")
        for path in [*Path().glob("*.png"), Path("live/traces.png")]:
            Image.open(path).convert("RGB").quantize(256).save(DOCS / "images" / path.name)


if __name__ == "__main__":
    main()
