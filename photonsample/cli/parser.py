"""The commands and their flags. Nothing here imports PyTorch."""

import argparse
from pathlib import Path
from typing import NoReturn

from .. import __version__

EPILOG = """\
files:
  FITS, TIFF, PNG, .npy, .npz, .mat, HDF5 and text. Where a file holds several
  arrays, pick one with FILE:NAME.

examples:
  photonsample reconstruct cells.tif --psf gaussian:1.4 --gain 2.2 --offset 100 --out cells
  photonsample reconstruct counts.fits --psf psf.fits --background bkg.fits --out sky
  photonsample reconstruct spad.npy --stack sum --model binomial --prior pnp --out scene
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def build() -> argparse.ArgumentParser:
    """The parser of `photonsample`."""
    parser = _Parser(
        prog="photonsample", description="A few photons a pixel in; an image with error bars out."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    demo = commands.add_parser(
        "demo",
        help="run the paper's experiment, and a comparison with Richardson-Lucy",
        description="Deblur the cameraman at one photon a pixel, and two more scenes.",
        allow_abbrev=False,
    )
    demo.add_argument(
        "--out", type=Path, metavar="DIR", help="default: demo, or else demo-2, demo-3 ..."
    )
    command = commands.add_parser(
        "reconstruct",
        help="turn a file of photon data into an image with error bars",
        description="Turn a file of photon data into an image with error bars.",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    command.add_argument("data", metavar="DATA", help="counts, detections or waits")
    command.add_argument(
        "--out", type=Path, metavar="DIR", required=True, help="folder for the results"
    )
    for each in (demo, command):
        each.add_argument("--overwrite", action="store_true", help="replace a result in DIR")
        each.add_argument("--quiet", action="store_true", help="show no progress bar")

    add = command.add_argument_group("data").add_argument
    add(
        "--model",
        choices=("poisson", "binomial", "geometric"),
        help="photon counts (default), detections in --trials, or trials up to the first photon",
    )
    add("--trials", metavar="N|FILE", help="for binomial data: trials at each pixel, in each frame")
    add(
        "--stack",
        choices=("volume", "frames", "sum"),
        help="a 3-D file is a volume, independent frames, or frames to add up "
        "(default: what its metadata says)",
    )
    add("--spacing", metavar="Z,Y,X", help="voxel size (default: the metadata's, or else cubes)")
    add(
        "--gain",
        type=float,
        metavar="G",
        help="detector units per photon: counts = round((DATA - O) / G)",
    )
    add("--offset", type=float, metavar="O", help="the detector's reading in the dark")
    add(
        "--clip-negative", action="store_true", help="count readings below the offset as no photons"
    )

    add = command.add_argument_group("instrument").add_argument
    add(
        "--psf",
        metavar="FILE",
        help="a file, normalised to sum to 1; or gaussian:SIGMA in pixels, or gaussian:Z,Y,X",
    )
    add(
        "--boundary",
        choices=("reflect", "periodic", "zero"),
        default="reflect",
        help="what the PSF sees outside the image (default: reflect)",
    )
    add(
        "--background",
        metavar="X|FILE",
        default="0",
        help="expected photons at each pixel that are not from the image (per trial; per frame)",
    )
    add(
        "--exposure",
        metavar="FILE",
        help="each pixel's sensitivity; the image is then per unit of it",
    )
    add("--mask", metavar="FILE", help="nonzero at the pixels to use")
    add(
        "--floor",
        type=float,
        metavar="B",
        help="a rate to add to every pixel, as the paper does (default: nothing is added)",
    )

    add = command.add_argument_group("method").add_argument
    add(
        "--prior",
        metavar="P",
        default="auto",
        help="auto (default: the best for this data), learned (a network), auto-tv (the best of "
        "the next four), sqrt-tv, smooth-tv, smooth-log-tv, log-tv, tv, or pnp (another network)",
    )
    add("--weight", type=float, metavar="W", help="weight of a named TV prior (default: estimated)")
    add(
        "--sampler",
        metavar="S",
        default="auto",
        help="auto (default), kinetic, myula, skrock, myuula, pmala or spa",
    )
    add(
        "--gradients",
        type=int,
        metavar="N",
        help="budget for the run (default: until converged, up to a cap)",
    )
    add(
        "--chains",
        type=int,
        metavar="N",
        help="chains to run side by side (default: 1 per process)",
    )
    add("--seed", type=int, metavar="N", help="makes the run reproducible")

    add = command.add_argument_group("machine").add_argument
    add("--device", metavar="D", help="cpu, cuda, cuda:1 ... (default: cuda if there is one)")
    add(
        "--compile",
        action=argparse.BooleanOptionalAction,
        help="compile the step (default: when the run is long enough to repay it)",
    )
    add(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="save the run here, and resume from it if it exists",
    )
    add(
        "--checkpoint-every",
        type=float,
        metavar="SECONDS",
        default=60.0,
        help="time between saves (default: 60)",
    )
    return parser
