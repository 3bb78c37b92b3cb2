"""All that older checkpoints need: today's format for their contents, and their jobs' rules."""

import json
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..likelihoods import Camera, Likelihood
from ..likelihoods.camera import MAPS
from ..support.archive import Tree
from ..support.copies import clone


@dataclass(frozen=True)
class Rules:
    """The defaults that a job keeps from the release that began it. These are today's."""

    auto: tuple[str, ...] | None = None  # the candidates of "auto", if not today's
    handicaps: bool = True
    fewest_photons: int = 10  # for pilot runs
    network_budget: int = 0  # with fewer gradients a chain, "auto" left the network out
    squeezes: bool = True  # whether a volume of one slice runs as an image
    refits: bool = False  # whether a PSF's width was fitted in another way
    added_floor: float = 0.0
    camera: Tree | None = None  # the calibration that its finished frames had

    @classmethod
    def of(cls, content: Tree) -> "Rules":
        """From the contents of a checkpoint."""
        if content.get("first_release"):
            return cls(("sqrt-tv", "tv", "log-tv"), False, 50, squeezes=False, added_floor=0.01)
        third = content.get("third_release", False)  # or the second
        old = {"network_budget": 20_000 * third, "squeezes": not third, "refits": third}
        return cls(**old, camera=content.get("camera"))

    def applied(self, likelihood: Likelihood) -> Likelihood:
        """The likelihood as that release had it."""
        if self.camera and isinstance(likelihood, Camera):
            return _recalibrated(likelihood, self.camera)
        if not self.added_floor:
            return likelihood
        twin = clone(likelihood)
        twin.added_floor, twin.full, twin.ceiling = self.added_floor, None, None
        twin._calibrate()
        return twin


def _recalibrated(camera: Camera, earlier: Tree) -> Camera:
    """From whole readings, which can be had back exactly."""
    now, values = camera.calibration.summary(), {name: earlier[name] for name in MAPS}
    if now["maps"] or earlier["maps"] or all(now[name] == values[name] for name in MAPS):
        return camera
    readings, twin = camera.counts.double() * now["gain"] + now["offset"], clone(camera)
    counts = (readings.round() - values["offset"]) / values["gain"]
    twin.counts = counts.where(camera.trials > 0, 0).to(camera.counts)
    twin.variance = camera.variance.new_tensor(values["read_noise"] ** 2)
    twin.calibration = replace(camera.calibration, **values)
    twin._calibrate()
    return twin


def flags_for(content: Tree, job: Tree) -> dict[str, Any]:
    """The fields of a `Setup` that read a job's files as they were read then."""
    if not content.get("first_release"):
        return {}
    return {"psf_as_is": True, "one_array": True, "spacing": job["prior"][0][0].get("spacing")}


def migrate(content: Tree, version: int) -> Tree:
    """Version 1 had other defaults, which its jobs keep, and a flat state for the warm-up.

    Version 2 ran the learned prior in chains that are gone, so an unfinished one starts again.
    Version 3 kept the unrolled network's answer in the form of a chain's, and ran PnP on binned
    images. Both calibrated cameras, and fitted a PSF's width, in other ways.
    """
    if version == 1:
        content["first_release"] = True
        for state in content["running"].values():
            state["tensors"], state["chain"] = state["chain"], {}
            state["recorder"]["batches"]["within"] = torch.empty(0)
            warmup = state["warmup"]
            moved = ("blocks", "log_sum", "log_weight", "drift", "settled")
            warmup["search"] = {key: warmup.pop(key) for key in moved} | {"steps": state["steps"]}
    if version == 2:
        running = content["running"]
        content["running"] = {k: v for k, v in running.items() if "twin" not in v["tensors"]}
        if len(content["running"]) < len(running):
            content["note"] = (
                "its unfinished run of the learned prior starts again. The rest is kept."
            )
    if version <= 3:
        content["third_release"], finished = True, content["finished"]
        cameras = (one.get("details", {}).get("camera") for one in finished.values())
        content["camera"] = next(filter(None, cameras), None)
        for name in [
            k for k, one in finished.items() if one.get("sampler", {}).get("name") == "loop"
        ]:
            finished[name.removesuffix("sampling") + "unrolled"] = _unrolled(finished.pop(name))
        for one in (one for one in finished.values() if "drift" in one):
            one.update({key: [one[key]] for key in ("weight", "settled", "drift")})
        for name, state in content["running"].items():
            if "drawn" in state.get("prior", ()):
                content["running"][name] = {"u": state["tensors"]["u"]}
                content["note"] = "its PnP chain goes on from its last image, with a new warm-up."
        job = json.loads(content["job"])
        for settings in (
            one for each in (job, *job.get("other frames", ())) for one in each["prior"]
        ):
            settings[0].pop("movie", None)
        content["job"] = json.dumps(job)
    return content


def _unrolled(old: Tree) -> Tree:
    own = {key: old["sampler"][key] for key in ("rounds", "last_change")}
    doubt = None if old["diagnostics"]["mixed"] else "Not converged: the image was still changing."
    verdict = {"doubt": doubt, "weight": 1.0, "details": {"diagnostics": own}}
    return old | {
        "method": "unrolled",
        "gradients": own["rounds"],
        "verdicts": [verdict],
        "u": None,
    }
