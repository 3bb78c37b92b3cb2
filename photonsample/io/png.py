"""PNG, 8 or 16 bit."""

from pathlib import Path

from .image import Image, Request, Unreadable, without_alpha


def read(path: Path, request: Request) -> Image:
    """The stored numbers, with no gamma or scaling."""
    import imagecodecs
    import numpy as np
    from PIL import PngImagePlugin

    with PngImagePlugin.PngImageFile(path) as picture:
        request.only(picture.size[::-1])
        if getattr(picture, "n_frames", 1) > 1:
            raise Unreadable("it is an animation. Save the frames as a TIFF stack")
        dpi = picture.info.get("dpi")
        picture.verify()
    data = path.read_bytes()
    # Pillow would cut 16-bit RGB down to 8 bits.
    array = imagecodecs.png_decode(data)
    array = without_alpha(array) if array.ndim == 3 else array
    depth, colour_type = data[24], data[25]
    if colour_type == 0 and depth < 8:  # the decoder stretches these to 0..255
        array = array // np.uint8(255 // (2**depth - 1))
    tags = {"resolution": dpi, "resolutionunit": "inch"} if dpi and all(dpi) else {}
    if array.ndim == 3:
        return Image(array, "png", "YXC", metadata={"tags": tags, "colour": True})
    return Image(array, "png", metadata={"tags": tags})
