"""The figures that `plot()` returns.

They know a result only by its fields, so that they import none of the packages that make results. Those
import them only when a figure is drawn, since Matplotlib is slow to load.
"""
