"""The methods of Busani's thesis, which prove nothing about their plans.

`heuristic` tries fees and orders of applications. Applications take the edge in order; the first
that does not fit is shared with the cloud, and the rest go to the cloud whole. It ranks these
drafts with the fractional servers of `relaxed`, and assigns whole users for the best few. `tabu`
starts from that plan, and trades cloud servers for edge servers at the same fee.
"""
