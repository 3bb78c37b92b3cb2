"""Figures. They need no display, and leave pyplot's state alone."""

from .analysis import plot_analysis
from .summary import plot_summary

__all__ = ["plot_analysis", "plot_summary"]
