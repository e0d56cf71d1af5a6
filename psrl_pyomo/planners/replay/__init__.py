"""Planning from an ordered log: propose from its first part, and replay the rest.

The replay LP is solved on the estimate from the first part of the log. Each pair's hazard is pulled towards its state's
mean, or the LP would pick the pairs whose few visits went well. On a large model, rare moves are pooled through one
extra state, which keeps the LP sparse.

From 1,000 pairs up, the direct route proposes with no LP, unless there are further limits, budgets or changes. It
charges each pair a toll, the chance that its stack is used up, and balances the tolls by policy iteration. It also lets
a state's actions share their data, as far as they look alike. `--route compiled` uses the LP.
"""
