"""Scenario files: the TOML format and the bundled examples."""
