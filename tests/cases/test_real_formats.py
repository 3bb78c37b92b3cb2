"""What formats, conventions and libraries specify."""

import csv
import os
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from observing import command, gaussian, write_lif
from scipy import signal, special

import photonsample as ps
from photonsample.io import load
from photonsample.run import ranks
from photonsample.support import draws

STACK = np.random.default_rng(0).poisson(3, (6, 12, 16)).astype("u2")
QUICK = ("--prior", "sqrt-tv", "--gradients", 60)
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.6, "CRVAL2": 22.0}


def flux(region, *words):
    Path("a.reg").write_text(region)
    said, result = command(*words, "--regions", "a.reg", *QUICK)
    assert result is not None, said
    with open("out/regions.csv") as file:
        return float(next(csv.DictReader(file))["flux"])


@pytest.mark.parametrize("frame", ["image", "physical"])
def test_a_region_drawn_on_the_data_stays_on_its_source_when_upsampled(frame):
    counts = np.random.default_rng(0).poisson(0.5, (16, 16))
    counts[10:13, 10:13] += 100
    cards = {"CRPIX1": 8.5, "CRPIX2": 8.5, "CDELT1": -1e-4, "CDELT2": 1e-4}
    fits.writeto("a.fits", counts.astype("i2"), fits.Header(SKY | cards))
    region = f"{frame}\ncircle(12,12,3.2)"
    plain = flux(region, "a.fits")
    assert flux(region, "a.fits", "--upsample", 2) == pytest.approx(plain, rel=0.3)


@pytest.mark.parametrize("flag", ["--bin", "--exposure"])
def test_a_physical_region_finds_events_that_are_binned_on_a_map(flag):
    """Physical coordinates are those of the columns X and Y, whatever the grid."""
    rng = np.random.default_rng(0)
    source, ground = rng.normal((4104, 4090), 1.2, (900, 2)), rng.uniform(4081, 4112, (100, 2))
    x, y = np.concatenate([source, ground]).T
    columns = [
        fits.Column(
            name,
            "E",
            array=values,
            coord_type=SKY[f"CTYPE{i}"],
            coord_ref_value=SKY[f"CRVAL{i}"],
            coord_ref_point=4096.5,
            coord_inc=step,
        )
        for i, name, values, step in ((1, "X", x, -1e-4), (2, "Y", y, 1e-4))
    ]
    fits.BinTableHDU.from_columns(columns, name="EVENTS").writeto("events.fits")
    cards = {"CRPIX1": 8.5, "CRPIX2": 8.5, "CDELT1": -2e-4, "CDELT2": 2e-4}
    cards |= {"LTM1_1": 0.5, "LTM2_2": 0.5, "LTV1": -2039.75, "LTV2": -2039.75}
    fits.writeto("map.fits", np.ones((16, 16)), fits.Header(SKY | cards))
    found = flux("physical\ncircle(4104,4090,6)", "events.fits", flag, "map.fits")
    assert found == pytest.approx(910, rel=0.35)


def test_a_box_holds_as_many_pixels_as_its_area():
    """Its edges run through the centres of pixels. DS9 counts one of two opposite edges."""
    Path("a.reg").write_text("image\nbox(16,16,10,10,0)")
    assert float(ps.Regions("a.reg")(torch.ones(32, 32))[0]) == 100


def test_the_confocal_psf_is_that_of_a_filled_pupil():
    """Excitation times emission through the pinhole. At this aperture both are Airy patterns."""
    na, step, fine = 0.2, 0.2, 5
    text = f"confocal:na={na},index=1.333,wavelength=520,excitation=488"
    psf = ps.make_blur(text, spacing=(step, step)).psf.numpy()
    axis = (np.arange(len(psf) * fine) - (len(psf) * fine - 1) / 2) * step / fine
    radius = np.hypot(axis[:, None], axis) + 1e-9

    def airy(microns):
        v = 2 * np.pi * na * radius / microns
        return (2 * special.j1(v) / v) ** 2

    pinhole = radius <= 0.61 * 0.520 / na
    right = airy(0.488) * signal.fftconvolve(airy(0.520), pinhole, "same")
    right = right.reshape(len(psf), fine, -1, fine).sum((1, 3))
    assert psf.max() == pytest.approx(right.max() / right.sum(), rel=0.06)


def test_the_gaps_in_a_czi_mosaic_are_missing_data():
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi("a.czi") as file:
        file.write(STACK[0, ..., None], location=(0, 0))
        file.write(STACK[1, ..., None], location=(20, 0))
    image = ps.read_image("a.czi")
    assert np.array_equal(image[:, :16], STACK[0])  # its true zeros stay
    assert np.array_equal(image[:, 20:], STACK[1])
    assert np.isnan(image[:, 16:20]).all()


def test_a_czi_whose_first_slice_is_not_number_0():
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi("a.czi") as file:
        for z, plane in enumerate(STACK, 2):
            file.write(plane[..., None], plane={"Z": z})
    assert np.array_equal(ps.read_image("a.czi"), STACK)


@pytest.fixture
def plugin(monkeypatch):
    """The viewer, the panel, and a function that presses Run and gives what was reconstructed."""
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    for kind in ("CONFIG", "CACHE", "DATA", "STATE"):
        monkeypatch.setenv(f"XDG_{kind}_HOME", os.getcwd())
    components = pytest.importorskip("napari.components")
    qt = pytest.importorskip("qtpy.QtWidgets", exc_type=ImportError)
    from photonsample.inference import reconstruction
    from photonsample.viewer import panel as module

    def at_once(target, args=(), **_):
        return SimpleNamespace(start=lambda: target(*args))

    # No second thread, so that these cases are safe from the crash that has a case of its own.
    monkeypatch.setattr(module, "threading", mock.Mock(wraps=threading, Thread=at_once), False)
    application = qt.QApplication.instance() or qt.QApplication([])
    viewer, real, given = components.ViewerModel(), reconstruction.reconstruct, []
    panel = module.Panel(viewer)
    panel.detector.value = "Photon counts"

    def quick(likelihood, prior, **options):
        given.append(likelihood)
        return real(likelihood, "sqrt-tv", **options | {"gradients": 60, "seed": 0})

    def press():
        panel.run()
        deadline = time.monotonic() + 120
        while not panel.start.enabled and time.monotonic() < deadline:
            application.processEvents()
            time.sleep(0.01)
        return given[-1] if given else None

    monkeypatch.setattr(reconstruction, "reconstruct", quick)
    return viewer, panel, press


def sigmas(psf):
    psf = np.asarray(psf / psf.sum())
    return [np.sqrt(np.cov(i.ravel(), aweights=psf.ravel(), ddof=0)) for i in np.indices(psf.shape)]


@pytest.mark.parametrize("case", ["z-step", "units", "multiscale"])
def test_a_psf_layer_is_brought_to_the_images_voxels(plugin, case):
    """Each PSF has a sigma of one voxel of the image, whose layer is in nanometres."""
    viewer, panel, press = plugin
    flat = gaussian(1)
    counts, bead, scale, unit = {
        "z-step": (STACK, gaussian(2).sum(0)[:, None, None] * flat, (150, 100, 100), "nm"),
        "units": (STACK[0], flat, (0.1, 0.1), "um"),
        "multiscale": (STACK[0], [flat, flat[::2, ::2]], (100, 100), "nm"),
    }[case]
    panel.image.value = viewer.add_image(counts, scale=(300, 100, 100)[-counts.ndim :], units="nm")
    panel.psf_layer.value = viewer.add_image(bead, scale=scale, units=unit)
    likelihood = press()
    assert likelihood is not None, panel.status.value
    found = sigmas(likelihood.operator.psf)
    assert found == pytest.approx([1] * counts.ndim, rel=0.15)


def test_labels_are_measured_where_the_viewer_shows_them(plugin):
    viewer, panel, press = plugin
    counts, labels = np.random.default_rng(0).poisson(0.5, (16, 16)), np.zeros((16, 16), int)
    counts[10:13, 10:13] += 100
    labels[1:6, 1:6] = 1
    panel.image.value = viewer.add_image(counts)
    panel.regions.value = viewer.add_labels(labels, translate=(8, 8))
    press()
    rows = panel.table.to_dict("records")
    assert rows[0]["flux"] == pytest.approx(910, rel=0.35)


def test_a_layer_with_pixels_of_one_micron_is_calibrated(plugin):
    viewer, panel, press = plugin
    panel.image.value = viewer.add_image(STACK[0], scale=(1, 1), units="um")
    panel.psf.value = "widefield:na=0.2,wavelength=520"
    assert press() is not None, panel.status.value


def test_reports_of_progress_do_not_crash_napari(plugin):
    """With PySide6, superqt's ensure_main_thread corrupts memory when a thread calls it often."""
    script = """
import time
import numpy as np
from napari.components import ViewerModel
from qtpy.QtWidgets import QApplication
from photonsample.inference import reconstruction
from photonsample.viewer.panel import Panel

def talkative(likelihood, prior, real=reconstruction.reconstruct, **options):
    for done in range(1500):
        options["progress"]("Sampling", done, 3000)
        sum(range(3000))
    return real(likelihood, "sqrt-tv", **options | {"gradients": 60, "seed": 0})

reconstruction.reconstruct = talkative
application, viewer = QApplication([]), ViewerModel()
panel = Panel(viewer)
panel.detector.value = "Photon counts"
layer = viewer.add_image(np.random.default_rng(0).poisson(3, (12, 16)))
for number in range(10):
    panel.image.value = layer
    panel.run()
    if number % 5 == 4:
        panel.stop()
    while not panel.start.enabled:
        application.processEvents()
        time.sleep(0.01)
print(len(viewer.layers))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=90)
    assert (done.returncode, done.stdout.split()) == (0, [b"25"])


def test_ome_zarr_with_its_axes_in_the_order_x_y_z():
    zarr = pytest.importorskip("zarr")
    group = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    group["0"] = STACK.T
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "xyz"]
    scale = [{"type": "scale", "scale": [0.1, 0.1, 0.5]}]
    level = {"path": "0", "coordinateTransformations": scale}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    said, result = command("a.zarr", *QUICK)
    assert result is not None, said
    assert isinstance(result.prior, str)  # one volume; was 16 frames of 12 x 6
    spacing = dict(zip(result.mean.shape, result.details["prior"]["spacing"], strict=True))
    assert spacing[6] / spacing[16] == pytest.approx(5)


def test_a_scanimage_tiff_is_whole():
    """Until 2015 it wrote plain TIFF. tifffile guesses its pages' places, and misses the last."""
    with tifffile.TiffWriter("a.tif") as writer:
        for frame in STACK.astype("i2"):
            about = "state.configPath='C:'\rstate.acq.numberOfFrames=6\r"
            writer.write(frame, description=about, metadata=None, contiguous=False)
    assert np.array_equal(ps.read_image("a.tif"), STACK)


def test_the_thumbnails_of_an_lsm_file_are_not_a_second_image():
    info = struct.pack("<10i", 0x0400494C, 224, 16, 12, 6, 1, 1, 2, 4, 3)
    info = (info + struct.pack("<3d", 1e-7, 1e-7, 5e-7)).ljust(224, b"\0")
    with tifffile.TiffWriter("a.lsm", byteorder="<") as writer:
        for z, plane in enumerate(STACK):
            tags = [] if z else [(34412, "B", len(info), info, True)]
            writer.write(plane, metadata=None, contiguous=False, extratags=tags)
            small = np.zeros((3, 3, 4), "u1")
            options = {"photometric": "rgb", "planarconfig": "separate", "subfiletype": 1}
            writer.write(small, metadata=None, contiguous=False, **options)
    assert np.array_equal(ps.read_image("a.lsm:0"), STACK)
    assert np.array_equal(ps.read_image("a.lsm"), STACK)


def test_a_leica_xz_scan_keeps_its_format_and_its_steps():
    pytest.importorskip("liffile")
    write_lif("a.lif", STACK[0], (3, 1), (3e-7, 1e-7))
    said, result = command("a.lif", "--psf", "gaussian:1", *QUICK)
    assert result is not None, said
    assert not list(Path("out").glob("*.npy")), said
    sizes = load(next(Path("out").glob("mean.*"))).sizes.values()
    assert (min(sizes), max(sizes)) == pytest.approx((0.1, 0.3))


def test_a_leica_image_with_six_axes():
    """Tiles, times, wavelengths and slices."""
    pytest.importorskip("liffile")
    counts = np.random.default_rng(0).poisson(3, (2, 2, 2, 3, 8, 8)).astype("u2")
    write_lif("a.lif", counts, (10, 4, 5, 3, 2, 1), (1, 1, 1e-8, 3e-7, 1e-7, 1e-7))
    assert command("a.lif", *QUICK)[1].mean.shape == (8, 3, 8, 8)
    image = load(next(Path("out").glob("mean.*")))
    assert (image.array.shape, image.spacing("ZYX")) == (
        counts.shape,
        pytest.approx((0.3, 0.1, 0.1)),
    )


def test_a_few_stray_events_do_not_set_the_size_of_the_grid():
    """A Cherenkov telescope sees 5 degrees, but a few directions are fitted far outside them."""
    rng = np.random.default_rng(0)
    ra, dec = rng.normal((83.6, 22.0), 0.9, (5000, 2)).T
    stray = 5 / rng.uniform(0.01, 1, 40) ** 0.5 * np.exp(2j * np.pi * rng.random(40))
    ra[:40], dec[:40] = 83.6 + stray.real, 22.0 + stray.imag
    pairs = (("RA", ra, "deg"), ("DEC", dec, "deg"), ("ENERGY", np.ones(5000), "TeV"))
    columns = [fits.Column(name, "E", unit, array=values) for name, values, unit in pairs]
    cards = {"HDUCLASS": "GADF", "HDUCLAS1": "EVENTS", "RA_PNT": 83.6, "DEC_PNT": 22.0}
    fits.BinTableHDU.from_columns(columns, fits.Header(cards), name="EVENTS").writeto("a.fits")
    with pytest.warns(UserWarning, match="stray events|Counted"):
        image = ps.read_image("a.fits", bin=0.05)
    assert image.sum() > 4750
    assert max(image.shape) < 400


def test_ome_tiff_whose_metadata_is_in_a_companion_file():
    start = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    own, other = (f"urn:uuid:00000000-0000-4000-8000-00000000000{i}" for i in (1, 2))
    Path("a.companion.ome").write_text(
        f'{start} UUID="{other}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
        'Type="uint16" SizeX="16" SizeY="12" SizeZ="6" SizeC="1" SizeT="1" PhysicalSizeX="0.1" '
        'PhysicalSizeY="0.1" PhysicalSizeZ="0.5"><Channel ID="Channel:0:0" SamplesPerPixel="1"/>'
        f'<TiffData IFD="0" PlaneCount="6"><UUID FileName="a.ome.tif">{own}</UUID></TiffData>'
        "</Pixels></Image></OME>"
    )
    pointer = f'<BinaryOnly MetadataFile="a.companion.ome" UUID="{other}"/>'
    about = f'{start} UUID="{own}">{pointer}</OME>'
    tifffile.imwrite("a.ome.tif", STACK, description=about, metadata=None, photometric="minisblack")
    assert np.array_equal(ps.read_image("a.ome.tif"), STACK)


def test_an_uncalibrated_z_in_nd2_is_not_one_micron(monkeypatch):
    """The reader gives 1 for such an axis, and says so in `axesCalibrated`."""
    nd2 = pytest.importorskip("nd2")
    volume = SimpleNamespace(axesCalibrated=(True, True, False), axesCalibration=(0.1, 0.1, 1.0))
    file = mock.MagicMock(shape=STACK.shape, sizes=dict(zip("ZYX", STACK.shape, strict=True)))
    file.__enter__.return_value, file.asarray.return_value, file.is_legacy = file, STACK, False
    file.voxel_size.return_value = volume.axesCalibration
    file.metadata.channels = [SimpleNamespace(volume=volume)]
    file.experiment = [SimpleNamespace(type="ZStackLoop", parameters=SimpleNamespace(stepUm=0.0))]
    monkeypatch.setattr(nd2, "ND2File", lambda *_, **__: file)
    Path("a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    image = load("a.nd2")
    assert image.spacing("YX") == pytest.approx((0.1, 0.1))
    assert image.spacing("ZYX") is None


def test_times_that_are_picked_from_nifti_stay_on_its_fourth_axis():
    nibabel = pytest.importorskip("nibabel")
    image = nibabel.Nifti1Image(STACK.T[:, :, None], np.diag([2.0, 2.0, 5.0, 1.0]))
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename("a.nii")
    command("a.nii", "--times", "0:2", *QUICK)
    assert nibabel.load("out/mean.nii").shape == (16, 12, 1, 2)


def test_no_code_is_compiled_where_memory_cannot_be_executable():
    """There LLVM raises nothing, and the first call of a kernel ends the process."""
    script = """
from unittest import mock
import numpy as np
from llvmlite import binding

refuse = mock.Mock(side_effect=OSError(13, "cannot allocate executable memory"))
engines = mock.Mock(wraps=binding.create_mcjit_compiler)
for module in (binding, binding.executionengine):
    module.check_jit_execution, module.create_mcjit_compiler = refuse, engines
import photonsample as ps

likelihood = ps.Poisson(np.random.default_rng(0).poisson(3, (16, 16)))
result = ps.reconstruct(likelihood, "sqrt-tv", gradients=60, seed=0, progress=False, compile=True)
print(engines.call_count, bool(result.mean.isfinite().all()))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["0", "True"], done.stderr


def test_bfloat16_is_judged_on_the_gpu_that_holds_the_data(monkeypatch):
    """The current GPU has it, and the second one does not."""
    from photonsample.priors.learned.loading import has_bfloat16

    current = [0]

    def exchange(index):
        before, current[0] = current[0], current[0] if index < 0 else index
        return before

    def properties(device=None):
        index = torch.cuda._get_device_index(current[0] if device is None else device, True)
        return SimpleNamespace(major=(8, 6)[index], minor=0)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current[0])
    monkeypatch.setattr(torch.cuda, "get_device_properties", properties)
    monkeypatch.setattr(torch.cuda, "_exchange_device", exchange)
    monkeypatch.setattr(torch.cuda, "_maybe_exchange_device", exchange)
    assert has_bfloat16(torch.device("cuda", 0))
    assert not has_bfloat16(torch.device("cuda", 1))


def test_nccl_is_not_asked_for_where_it_is_missing(monkeypatch):
    started = mock.Mock(side_effect=InterruptedError)
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    monkeypatch.setattr(ranks, "local_device", lambda: None)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: False)
    monkeypatch.setattr(torch.distributed, "init_process_group", started)
    with pytest.raises(InterruptedError):
        ranks.Ranks.join()
    started.assert_called_once_with("gloo")


def test_a_cuda_generator_skips_the_numbers_that_poisson_draws_may_have_used(monkeypatch):
    generator = mock.Mock(device=torch.device("cuda"), get_offset=lambda: 20)
    monkeypatch.setattr(torch, "poisson", lambda rate, _: rate)
    draws.poisson(torch.ones(3), generator)
    assert generator.set_offset.call_args.args[0] > 1000
