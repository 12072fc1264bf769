"""What the methods share: a user's choice, who is on the edge, and where the servers run."""
