"""Markov chains: the warm-up, the search for the weight, and the sampling."""
