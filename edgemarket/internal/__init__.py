"""Parts that the client, the agent and the controller share. Not public."""
