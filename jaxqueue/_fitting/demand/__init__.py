"""The maximum likelihood estimate of the arrival rate and the joining function, for given periods."""
