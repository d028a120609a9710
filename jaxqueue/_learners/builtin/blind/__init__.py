"""The method "blind", which fits the rate of joining from its own trials. Start at `learner.py`."""
