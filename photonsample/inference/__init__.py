"""The one call and its stages: choose a prior, weigh it, sample, and judge."""
