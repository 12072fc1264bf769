"""`edgemarket simulate`: what a pool would have earned on a trace of demand.

`replay` runs the live pool's own code on a clock that jumps from one time of the trace to the next.
`baselines` plans the same steps in simpler ways, and `tally` adds each run up.
"""
