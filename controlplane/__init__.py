"""The edgemarket controller and its command line. Not a public Python API."""
