"""What follows from a finished `Log`. These modules use NumPy alone, and do not import Polars."""
