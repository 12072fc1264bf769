"""The methods that prove a plan optimal. Each settles admission by priority, and then profit.

- `paper_methods` builds one MILP: `platform_program` writes the platform's choices, and
  `response_conditions` makes each purchase a best response. `milp` solves it and reads the plan.
- `enumeration` lists every response to a few whole nodes, and rules out most prices by a bound.
  `choose_offers` finds the best offers at each set of prices that is left.
- `single_node` works out each response in closed form, and places services by a knapsack.
"""
