"""Bidding for services that keep their values to themselves.

`epochs` starts each private bidder from its last bids. `rounds` then treats those bids as fixed
spending, clears the market, announces the prices and takes new bids, until the bids stop moving.
The prices of the last round are therefore the prices of the plan.
"""
