"""`edgemarket compare`: its flags, its runs and its charts."""
