"""Figures and tables. They need no display, and leave pyplot's state alone."""

from .analysis import plot_analysis
from .evaluation import evaluate
from .regions import Regions
from .summary import plot_summary

__all__ = ["Regions", "evaluate", "plot_analysis", "plot_summary"]
