"""Whether a replica is fit for traffic. Nothing here needs the driver that started it."""
