"""The agent that runs on each edge node. Not a public Python API."""
