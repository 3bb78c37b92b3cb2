"""`photonsample adapt`: noisy images in, a network's weights out."""

import shlex
from argparse import Namespace

import photonsample as ps

from .. import io
from ..instrument import Setup, observe
from . import say


def run(args: Namespace) -> None:
    """Read the files as `reconstruct` does, and train on them."""
    if any(io.split_key(name)[0].resolve() == args.out.resolve() for name in args.data):
        raise OSError(f"The weights would replace {args.out}, which is data. Choose another --out.")
    names = ("model", "stack", "axes", "channels", "gain", "offset", "read_noise", "excess", "dark")
    flags = {name: getattr(args, name) for name in names}
    images: list[object] = []
    for name in args.data:
        found = observe(Setup(name, **flags)).likelihood
        images += found if isinstance(found, list) else [found]
    from ..support.checks import local_device

    prior = ps.adapt(
        images,
        args.out,
        minutes=args.minutes,
        seed=args.seed,
        device=args.device or local_device(),
        progress=not args.quiet,
        overwrite=args.overwrite,
    )
    if prior.gain:
        say(f"The gain on held-out data is {prior.gain:.1f} dB.")
    say(f"Wrote the weights. Use them with --prior {shlex.quote(str(args.out))}")
