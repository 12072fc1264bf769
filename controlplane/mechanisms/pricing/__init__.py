"""Posted prices and placement as a bilevel program (Nisha, Nguyen and Bhargava)."""
