"""What a run of a learner comes to: its result, its regret, and the log of its customers."""
