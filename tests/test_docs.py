"""The manual's examples run with no warning, earlier releases' still run, and links resolve."""

import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from problems import DATA, counted, scene

import photonsample as ps
from photonsample.cli import main
from photonsample.priors import PRIORS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "models" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
TEXTS = {str(page.relative_to(ROOT)): page.read_text(encoding="utf-8") for page in PAGES}
for release in ("v1", "v2", "v3"):
    _, *PARTS = re.split(
        r"\n## (.*)\n", (DATA / f"manual-{release}.md").read_text(encoding="utf-8")
    )
    TEXTS |= {f"{release}, {k}": text for k, text in zip(PARTS[::2], PARTS[1::2], strict=True)}


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def distinct_pages():
    """An old page whose examples are all on one page that runs anyway need not run again."""
    seen = []
    for page, text in TEXTS.items():
        own = {*blocks(text, "python"), *re.findall(r"^photonsample reconstruct.*", text, re.M)}
        if own and not any(own <= other for other in seen):
            seen.append(own)
            yield page


@pytest.mark.parametrize("page", list(distinct_pages()))
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.filterwarnings("ignore", "The PSF's sigma is")  # which is that example's point
    if page.startswith(("v1, ", "v2, ", "v3, ")):
        warnings.simplefilter("ignore", UserWarning)
    counts = counted().counts.numpy()
    tifffile.imwrite("cells.tif", (2 * counts + 100).astype("u2"))
    fits.writeto("sky.fits", counts)
    fits.writeto("psf.fits", np.full((3, 3), 1 / 9))
    np.save("spad.npy", ps.Binomial.simulate(np.stack([scene(level=0.3)] * 8), 1, seed=0))
    names, before = {"__name__": "example"}, set(PRIORS)
    try:
        for code in blocks(TEXTS[page], "python"):
            exec(code, names)
    finally:
        for name in set(PRIORS) - before:
            del PRIORS[name]
    warnings.simplefilter("ignore", UserWarning)  # the files are only stand-ins
    for line in "".join(blocks(TEXTS[page], "sh")).splitlines():
        if line.startswith("photonsample reconstruct"):
            assert main([*shlex.split(line, comments=True)[1:], "--quiet"]) == 0


@every_page
def test_links_resolve(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in ps.__all__:
        assert getattr(ps, name).__doc__
        assert f"`{name}" in text
