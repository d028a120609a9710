"""The learners that `make_learner` knows by name."""
