"""Figures of results, which they know only by their fields. Matplotlib is imported when one is drawn."""
