"""Posted prices and placement as a bilevel program (Nisha, Nguyen and Bhargava).

The platform posts prices and offers nodes to services, and each service buys what is cheapest for
it. `solve` looks for the prices and offers that admit the most services and then earn the most.

1. `problem` turns the scenario into arrays, and `posted/` makes a first valid plan.
2. `search/` improves it, `bound/` limits what any plan could earn, and `exact/` proves small pools
   optimal. They ask `response/` what a service would buy.
3. `posted/` keeps the previous plan unless the new one earns enough more, and writes the result.
4. `spot/` sells what is left to the bidders, and `verify` checks the whole plan.
"""
