"""Pricing rules: the contract that every learner keeps, and the built-in ones."""
