"""The commands and their flags. Nothing here imports PyTorch."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__

EPILOG = """\
files:
  FITS images and event lists, TIFF, PNG, .npy, .npz, .mat, HDF5 and text. With the
  extra "formats": CZI, LIF, ND2, MRC, NIfTI, OME-Zarr, PTU and SDT. Where a file
  holds several arrays, pick one with FILE:NAME.

several files:
  Unless you pass --each, they are observations of one scene. Give --model, --psf,
  --background, --exposure, --mask, --shift and the detector's flags once for all, or
  once for each in turn.

examples:
  photonsample reconstruct cells.tif --model camera --psf gaussian:auto --out cells
  photonsample reconstruct counts.fits --psf psf.fits --regions sources.reg --out sky
  photonsample reconstruct a.fits b.fits --psf a-psf.fits --psf b-psf.fits --out both
  photonsample reconstruct spad.npy --stack sum --model binomial --out scene
  photonsample reconstruct live.tif --stack movie --model camera --out live
  photonsample reconstruct frames/ --each --model camera --regions RoiSet.zip --out all
  photonsample reconstruct scan.ptu --model lifetime --out lifetimes
"""
# The flags that may be given once for each file of data.
EACH = (
    "model", "trials", "gain", "offset", "read_noise", "excess", "dark", "saturation", "psf",
    "psf_pixel", "background", "exposure", "mask", "shift",
)  # fmt: skip


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _group(command: argparse.ArgumentParser, title: str) -> Callable[..., object]:
    """The function that adds a flag under this title."""
    group = command.add_argument_group(title)

    def add(flag: str, **options: Any) -> None:
        if flag[2:].replace("-", "_") in EACH:
            options["action"] = "append"
        group.add_argument(flag, **options)

    return add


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
    command.add_argument(
        "data", metavar="DATA", nargs="+", help="counts, readings, detections or waits"
    )
    command.add_argument(
        "--out", type=Path, metavar="DIR", required=True, help="folder for the results"
    )
    adapt = commands.add_parser(
        "adapt",
        help="fit the default's network to your own noisy images",
        description="Fit the default's network to your own noisy images. No clean ones are needed.",
        allow_abbrev=False,
    )
    _adapt_flags(adapt.add_argument)
    for each in (demo, command, adapt):
        each.add_argument("--overwrite", action="store_true", help="replace what --out holds")
        each.add_argument("--quiet", action="store_true", help="show no progress bar")

    _data_flags(_group(command, "data"))
    _detector_flags(_group(command, "detector"))
    _optics_flags(_group(command, "instrument"))
    _answer_flags(_group(command, "further outputs"))
    _method_flags(_group(command, "method"))
    _machine_flags(_group(command, "machine"))
    return parser


def _adapt_flags(add: Callable[..., object]) -> None:
    add("data", metavar="FILE", nargs="+", help="counts, or a camera's readings")
    add("--out", type=Path, metavar="FILE", required=True, help="such as weights.safetensors")
    add("--minutes", type=float, default=10.0, metavar="M", help="time to take (default: 10)")
    add("--model", choices=("poisson", "camera"), help="counts (default), or readings")
    add("--stack", choices=("volume", "frames"), help="what a 3-D file is")
    for flag in ("--axes", "--channels", "--dark", "--device"):
        add(flag, help="as for reconstruct")
    for flag in ("--gain", "--offset", "--read-noise"):
        add(flag, type=_number_or_name, help="as for reconstruct")
    add("--excess", type=float, help="as for reconstruct")
    add("--seed", type=int, default=0, metavar="N", help="of the training's random numbers")


def _data_flags(add: Callable[..., object]) -> None:
    add("--each", action="store_true", help="give each file, or each in a folder, its own result")
    add(
        "--stack",
        choices=("volume", "movie", "channels", "frames", "sum"),
        help="a 3-D file is a volume, a movie, channels that help each other, independent frames, "
        "or frames to add up (default: what its metadata says)",
    )
    add("--axes", metavar="TCZYX", help="what each axis is (default: what the metadata says)")
    add("--channels", metavar="0,2", help="the channels to use, counting from 0 (default: all)")
    add("--times", metavar="0:10", help="the time points to use (default: all)")
    add("--spacing", metavar="Z,Y,X", help="voxel size in um (default: the metadata's, or cubes)")
    add(
        "--bin",
        type=_number_or_name,
        metavar="SIZE|FILE",
        help="for an event list: the pixel size, or an image whose grid to use",
    )
    add("--energy", metavar="LOW:HIGH", help="for an event list: such as 0.5keV:7keV")


def _detector_flags(add: Callable[..., object]) -> None:
    add(
        "--model",
        choices=("poisson", "camera", "binomial", "geometric", "lifetime", "delay"),
        help="photon counts (default), a camera's readings, detections in --trials, trials up to "
        "the first photon, or histograms of arrival times for a map of lifetime or of delay",
    )
    add("--response", metavar="FILE", help="for arrival times: the instrument's (default: fitted)")
    add("--period", type=float, metavar="NS", help="of a lifetime's pulses (default: the file's)")
    add("--bin-width", type=float, metavar="NS", help="for arrival times (default: the file's)")
    add("--trials", metavar="N|FILE", help="for binomial data: trials at each pixel, in each frame")
    add(
        "--gain",
        type=_number_or_name,
        metavar="G|FILE",
        help="detector units per photon. A camera's is estimated if left out. For any other "
        "model, counts = round((DATA - O) / G)",
    )
    add("--offset", type=_number_or_name, metavar="O|FILE", help="the reading in the dark")
    add("--read-noise", type=_number_or_name, metavar="R|FILE", help="a camera's, in photons RMS")
    add("--excess", type=float, metavar="F", help="excess noise: 1 (default), or 2 for an EMCCD")
    add("--dark", metavar="FILE", help="a camera's dark frames, for its offset and read noise")
    add(
        "--saturation",
        type=float,
        metavar="S",
        help="data at this level is a lower bound (default: noticed from the data; inf for none)",
    )
    add(
        "--clip-negative", action="store_true", help="count readings below the offset as no photons"
    )


def _optics_flags(add: Callable[..., object]) -> None:
    add(
        "--psf",
        metavar="FILE",
        help="a file; gaussian:SIGMA, gaussian:Z,Y,X, gaussian:auto, airy:FWHM or "
        "moffat:FWHM,BETA, in pixels; or widefield:na=1.4,wavelength=520 or confocal:...",
    )
    add(
        "--psf-pixel",
        type=float,
        metavar="RATIO",
        help="the size of the PSF's pixels, in the data's (default: from the headers, or 1)",
    )
    add("--psf-grid", metavar="ROWS,COLUMNS", help="--psf holds so many, from corner to corner")
    add("--recentre", action="store_true", help="move the PSF's core to its centre")
    add("--psf-wings", action="store_true", help="continue a PSF whose wings are cut off")
    add("--psf-error", type=float, metavar="F", help="the std of the PSF's width, as a share of it")
    add("--psf-as-is", action="store_true", help="only normalise the PSF, and do not clean it")
    add(
        "--boundary",
        choices=("reflect", "periodic", "zero"),
        default="reflect",
        help="what the PSF sees outside the image (default: reflect)",
    )
    add(
        "--background",
        metavar="X|FILE",
        help="expected photons at each pixel that are not from the image (per trial; per frame)",
    )
    add("--background-error", type=float, metavar="F", help="its std, as a share of it")
    add(
        "--exposure",
        metavar="X|FILE",
        help="each pixel's sensitivity; the image is then per unit of it",
    )
    add("--mask", metavar="FILE", help="nonzero at the pixels to use")
    add("--shift", metavar="Y,X", help="where a file's field starts, in the first file's pixels")
    add("--upsample", type=int, metavar="N", help="make the image's pixels N times finer")
    add(
        "--floor",
        type=float,
        metavar="B",
        help="a rate to add to every pixel, as the paper does (default: nothing is added)",
    )


def _answer_flags(add: Callable[..., object]) -> None:
    add(
        "--regions", metavar="FILE", help="labels, or ImageJ's, DS9's or CIAO's: writes regions.csv"
    )
    add("--baseline", metavar="0:6", help="the frames that give F0, for each region's change dF/F0")
    add(
        "--sources",
        type=float,
        nargs="?",
        const=5.0,
        metavar="STDS",
        help="list the point sources above STDS (default: 5), in sources.csv and sources.reg",
    )
    add("--above", type=float, metavar="LEVEL", help="write the probability of exceeding LEVEL")
    add("--interval", type=float, metavar="0.9", help="write each pixel's interval, low and high")


def _method_flags(add: Callable[..., object]) -> None:
    add(
        "--prior",
        metavar="P",
        default="auto",
        help="auto (default: the best for this data), learned (a network), auto-tv (the best of "
        "the next four), sqrt-tv, smooth-tv, smooth-log-tv, log-tv, tv, pnp (another network), "
        "or a file of weights from photonsample adapt",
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


def _machine_flags(add: Callable[..., object]) -> None:
    add("--device", metavar="D", help="cpu, cuda, cuda:1 ... (default: cuda if there is one)")
    add(
        "--tile",
        type=int,
        metavar="N",
        help="run in overlapping tiles of this side (default: only if the job does not fit)",
    )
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
