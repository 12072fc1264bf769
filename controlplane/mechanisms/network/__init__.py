"""Capacity levels, routes and prices for requests that choose between queues."""
