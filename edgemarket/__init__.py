"""The client library of edgemarket."""
