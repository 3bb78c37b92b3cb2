"""Smoothing, iterations and the U-Net, which know nothing of photons."""
