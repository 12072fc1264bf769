"""What one service buys, given its offers and their prices. This is a small linear program.

`best_response` solves it with the compiled `simplex`, and with GLOP if that stalls. `verify` solves
it again for a finished plan, and shares no code with the other two.
"""
