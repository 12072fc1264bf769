"""`edgemarket init` and `edgemarket credentials`: the folder that a deployment runs from."""
