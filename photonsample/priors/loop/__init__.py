"""The trained loop: rounds of a network and of an update by the data."""
