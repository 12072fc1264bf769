"""One pool's epochs: the loop, its snapshots, handovers, traffic splits and quotes."""
