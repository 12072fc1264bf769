"""A load generator: simulated agents and clients, around a real controller and Mosquitto."""
