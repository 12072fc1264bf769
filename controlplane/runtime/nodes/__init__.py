"""What the controller knows of its nodes: whether each is alive, what it has and what it runs."""
