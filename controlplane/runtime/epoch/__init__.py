"""One pool's epochs: the loop, its snapshots, admission and quotes."""
