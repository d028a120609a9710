"""Figures from results. Only `--out` imports this, and with it Matplotlib."""

from jaxqueue._plots.curves import sample_path, solution, staffing, sweep
from jaxqueue._plots.fits import fitted
from jaxqueue._plots.gradients import gradients
from jaxqueue._plots.runs import advice, learning
from jaxqueue._plots.style import png

__all__ = ["advice", "fitted", "gradients", "learning", "png", "sample_path", "solution", "staffing", "sweep"]
