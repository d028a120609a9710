"""Exact figures for customers who see only the number in the system, from a Markov chain of that number."""
