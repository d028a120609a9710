"""Learners that see only what an operator sees, the online loop, and regret."""
