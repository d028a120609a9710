"""Other ways to the gradient, and numerical tests of the paper's assumptions."""
