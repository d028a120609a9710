"""How any learner is run: the transition that every driver shares, and the two ways to count a window."""
