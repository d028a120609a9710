"""A learner replayed over a real log."""
