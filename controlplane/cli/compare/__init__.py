"""`edgemarket compare`: its flags and its runs."""
