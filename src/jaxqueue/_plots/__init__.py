"""Figures from results. Only `--out` imports this, and with it Matplotlib."""

from jaxqueue._plots.curves import sample_path, solution, staffing, sweep
from jaxqueue._plots.runs import learning
from jaxqueue._plots.style import png

__all__ = ["learning", "png", "sample_path", "solution", "staffing", "sweep"]
