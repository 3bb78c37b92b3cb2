"""The one loop that drives every sampler, and what surrounds it."""
