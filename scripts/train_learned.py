"""Train a network for the learned prior's loop, on clean images and synthetic scenes.

Run it again to resume. models/README.md has the commands that made the shipped weights.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file

from photonsample.methods.unrolled.movie.network import MovieNetwork
from photonsample.priors.learned.loading import load_network
from photonsample.priors.learned.network import ORDERS, LoopNetwork
from photonsample.training import progress
from photonsample.training.course import Course
from photonsample.training.movie_course import MovieCourse
from photonsample.training.optimizer import Optimizer
from photonsample.training.scenes import SHARES, Scenes


def folders(args: argparse.Namespace) -> dict[str, list[Path]]:
    """Those of each kind of image."""
    found = {name: list(getattr(args, name, [])) for name in SHARES[args.axes]}
    within = [name for name in found if args.images and (args.images / name).is_dir()]
    if args.images and not within:
        raise ValueError(f"{args.images} has none of the folders {', '.join(found)}.")
    for name in within:
        found[name].append(args.images / name)
    return found


def main() -> None:
    """Train, and save as it goes."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, required=True, help="folder for weights and state")
    parser.add_argument("--axes", type=int, choices=(2, 3), default=2)
    parser.add_argument("--movie", action="store_true", help="the small networks that movies add")
    parser.add_argument("--images", type=Path, help="a folder with a folder for each kind of image")
    parser.add_argument("--photos", type=Path, nargs="*", default=[], help="more such folders")
    parser.add_argument("--nuclei", type=Path, nargs="*", default=[], help="the same, of nuclei")
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--steps", type=int, default=13_000)
    parser.add_argument("--rate", type=float, default=0.003)
    parser.add_argument("--pool", type=int, default=400, help="synthetic layers held at a time")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    torch.set_flush_denormal(True)
    network = progress.fresh(
        lambda: MovieNetwork() if args.movie else LoopNetwork(args.axes), args.seed
    )
    if args.start:
        network.load_state_dict(
            load_file(args.start) if args.movie else load_network(args.start).state_dict()
        )
    network.to(args.device, memory_format=ORDERS[args.axes])
    if args.movie:  # small networks, whose first and last layers have far to go
        optimizer = Optimizer(network, pace=0.6)
    else:
        optimizer = Optimizer(network, progress.mix_precision(network), pace=0.25)
    try:
        recipe = json.dumps(vars(args) | {"out": None, "device": None}, default=str)
        run = progress.Progress(network, optimizer, args.out / "learned.safetensors", recipe)
        rng = np.random.default_rng([args.seed, run.step])
        scenes = Scenes(args.axes, rng, folders(args), args.pool)
        course = (MovieCourse if args.movie else Course)(network, scenes, rng)
    except (ValueError, OSError) as error:
        parser.error(str(error))

    for _ in run.until(args.steps, args.rate, torch.float16):
        course.loss().backward()


if __name__ == "__main__":
    main()
