"""The paper's game, which is the method `alternating`.

Each request starts with a fair split over its nearest nodes. The operator picks the best levels and
paths for that split, the followers answer, and they take turns until the operator gains nothing.
"""
