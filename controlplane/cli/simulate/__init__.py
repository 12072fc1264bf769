"""`edgemarket simulate`: its flags, its tables and its report."""
