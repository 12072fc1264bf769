"""The default method, which finds the best fee and proves it. docs/offload.md has the argument.

`search` gives every candidate fee a ceiling on its profit, and always works on the highest one:

1. `menu` lists each application's useful ways to split its users between edge and cloud.
2. The search charges a rent for each edge server in place of the limit on them. The cheapest
   splits at that rent lower the ceiling of this fee and of all lower fees.
3. If the fee is still on top, `knapsack` finds the best rent for it, and a plan that fits.
4. If it is on top even then, `knapsack` finds its best plan by dynamic programming.

The search stops when no ceiling is above the best plan.

`refusing` is the same search with refusal as one more choice for each application. Its ceilings
come from `earnings`, which counts no application that may be refused below zero.
"""
