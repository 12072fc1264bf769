"""What the scenarios of all mechanisms have in common: the header, sites and delays."""
