"""The step and its scan, estimators, and replications across cores, devices and machines."""
