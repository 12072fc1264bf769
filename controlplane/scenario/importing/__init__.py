"""Builds the plain document of a scenario from the files that operators already keep."""
