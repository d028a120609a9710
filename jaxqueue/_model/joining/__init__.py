"""Joining functions: the families, how H is evaluated, and its integral in the form that the step needs."""
