"""The default method: find rough prices quickly, then make them exact. `clearing` runs the steps.

1. `smoothing` lets each buyer spread its money over its good nodes, so that demand is smooth and
   Newton's method finds the prices. It then makes buyers more decisive, stage by stage, until the
   prices have about four digits. For a small market, `convex` gets them from CVXPY instead.
2. `finishing` keeps the pairs of buyer and node that are close to a buyer's best, and `ties`
   nudges their values so that one allocation stands out.
3. `pivoting` joins and splits the trees of purchases in a `forest`, until the money in every tree
   balances and no purchase is negative. The forest then gives each price and amount exactly.
4. `finishing` takes the nudges out and checks the answer against every pair. If the check fails,
   it goes back to step 2 with more pairs or finer nudges.
"""
