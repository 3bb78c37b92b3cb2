"""Functions that were released as methods of a likelihood."""

from ..likelihoods import Likelihood, cutting, rough

for _module, _names in (
    (cutting, "crop masked"),
    (rough, "brightness contrast excess rough_image rough_rate_and_signal squared_norm"),
):
    for _name in _names.split():
        setattr(Likelihood, _name, getattr(_module, _name))
Likelihood.frame = lambda self, index: self.cut((index,))  # type: ignore[attr-defined]
