"""Training and validation images, and the batches of patches cut from them."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision.transforms.v2 import InterpolationMode, functional

from photonsample.training import synthetic

PATCH = 64
# scikit-image's CC0 photographs, and how often each is drawn.
CC0 = {"chelsea": 4, "coffee": 7, "brick": 1, "grass": 1, "gravel": 1, "retina": 1, "cell": 1}
VALIDATION = ("astronaut", "rocket", "coins")


def photograph(name: str) -> Tensor:
    """One of scikit-image's pictures, grey, in 0..1."""
    from skimage import color, data, util

    image = util.img_as_float32(getattr(data, name)())
    return torch.from_numpy(color.rgb2gray(image) if image.ndim == 3 else image)


def resize(image: Tensor, factor: float) -> Tensor:
    """Rescale, though never to less than a patch."""
    size = [max(PATCH, round(side * factor)) for side in image.shape]
    return functional.resize(image[None], size, InterpolationMode.BICUBIC)[0]


def _zooms(image: Tensor) -> list[Tensor]:
    return [resize(image, factor) for factor in (1, 0.8, 0.62, 0.5, 0.4, 0.3)]


def default_images(count: int, seed: int) -> list[Tensor]:
    """`count` synthetic images, and photographs repeated to a quarter of the whole."""
    rng = np.random.default_rng(seed)
    fills = [photograph(name).numpy() for name in CC0 if name != "retina"]
    images = [
        torch.from_numpy(synthetic.dead_leaves(rng, fills) if i % 16 else synthetic.spots(rng))
        for i in range(count)
    ]
    real = [zoom for name, share in CC0.items() for zoom in _zooms(photograph(name)) * share]
    return images + real * max(1, count // (3 * len(real)))


def folder_images(folder: Path) -> list[Tensor]:
    """Every PNG and JPEG in `folder`, grey, divided by its data type's largest value."""
    paths = sorted(p for p in folder.rglob("*") if p.suffix.lower() in (".png", ".jpg", ".jpeg"))
    if not paths:
        raise ValueError(f"{folder} holds no PNG or JPEG images.")
    images = []
    for path in paths:
        with Image.open(path) as file:
            deep = file.mode.startswith("I")
            image = torch.from_numpy(np.array(file if deep else file.convert("L"), np.float32))
        if min(image.shape) < PATCH:
            raise ValueError(f"{path} is smaller than a training patch, {PATCH} pixels square.")
        images += _zooms(image / (65535 if deep else 255))
    return images


def batch(images: list[Tensor], size: int, rng: np.random.Generator) -> tuple[Tensor, ...]:
    """Clean patches, their noisy copies and the noise levels."""
    patches = []
    for index in rng.integers(len(images), size=size):
        top, left = (rng.integers(side - PATCH + 1) for side in images[index].shape)
        patch = functional.crop(images[index], top, left, PATCH, PATCH).rot90(rng.integers(4))
        patch = patch.T if rng.random() < 0.5 else patch
        patches.append(1 - patch if rng.random() < 0.3 else patch)
    clean = torch.stack(patches)[:, None]
    sigma = torch.from_numpy(np.exp(rng.normal(np.log(0.115), 0.65, (size, 1, 1, 1)))).float()
    noise = torch.from_numpy(rng.standard_normal(clean.shape, dtype=np.float32))
    return clean, clean + sigma * noise, sigma
