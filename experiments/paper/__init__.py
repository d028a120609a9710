"""The paper's studies, and its learner against others. Run `python -m experiments.paper --help`."""
