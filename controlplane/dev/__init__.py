"""`edgemarket dev`: a whole deployment in one process, with simulated agents and services."""
