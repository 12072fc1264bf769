"""Posted prices that hold for a term, and change only after an announcement.

`history` keeps what services have asked for. Shortly before a term ends, `review` plans the pool
for the demand that this history predicts, and announces the prices of that plan if they are worth
a change. `price_list` is what is posted and announced. Every other plan takes its prices as given.
"""
