"""Shares nodes among services at the prices that clear the market (Nguyen, Le and Bhargava).

`problem` turns a scenario into arrays, and `solve` runs a method on them. `exact/` is the default
method, `bundles/` takes its place where there are resources or spread, and `paper/` has the
paper's own. `replicas` rounds what was bought. Where bidders keep their values to themselves,
`private/` first collects their bids in rounds. `verify` then checks the plan without any solver.
"""
