"""Runs solves away from the event loop, in local processes or on Dask."""
