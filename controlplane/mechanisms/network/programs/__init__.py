"""Mixed-integer programs in which the operator chooses levels and dictates the split.

`queues` builds what they share: levels, limits on load, and delay. `flows` adds all requests as one
flow, which keeps the program small and bounds every plan. `routes` adds a list of candidate routes
instead. Followers may split differently, so an answer is only a proposal until it is settled.
"""
