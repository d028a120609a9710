"""A file for each command.

Each holds one function, whose arguments are the command's flags and whose docstring is its help. It calls the
library's function of the same name, and hands the result to a `Report`, which prints and saves it.
"""
