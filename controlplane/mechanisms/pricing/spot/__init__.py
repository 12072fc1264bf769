"""The spot stage: what the posted stage leaves unsold goes to the services that hold a bid.

`spot_market` describes the sale to the market mechanism, which knows nothing of storage or fixed
costs. So `clearing` clears it with every node on and every image that fits by itself. It removes
the images that overflow a node and the nodes that lose money, and repeats until there are none.

Where admission is for profit, `both_tiers` plans the two stages for their total. `bids` says what
is worth holding back from the posted stage, `admission` picks the bidders and the nodes that open
for them, and `refusals` tells the other bidders what would be accepted.
"""
