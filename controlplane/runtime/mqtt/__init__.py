"""The link to the agents: reading, checking and routing their messages, and publishing theirs."""
