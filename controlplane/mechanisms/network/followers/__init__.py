"""Works out how requests split their traffic over the routes that a design offers.

`settling` divides the design into games between the requests that share a queue, and remembers
each game that it has solved. `game` finds the equilibrium by Newton's method, and `dynamics` has
the paper's slower ways to it. `steering` then looks for discounts that pay for themselves. The
verifier uses none of these: it asks `deviation` whether any follower could still do better.
"""
