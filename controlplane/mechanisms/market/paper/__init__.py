"""The paper's own methods, and the measures of `fairness` by which it compares them.

In `dynamics`, buyers bid, prices follow the bids, and the two repeat until nothing moves. The
`baselines` set no prices: they share capacity out by a fixed rule or by a linear program.
"""
