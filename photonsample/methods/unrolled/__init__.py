"""The unrolled network: rounds of a trained network and of an update by the data."""
