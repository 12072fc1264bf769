"""Fisher market equilibrium (Nguyen, Le and Bhargava)."""
