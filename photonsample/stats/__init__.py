"""Statistics that stream: their memory does not grow with the run."""
