"""The result of `solve`."""

from dataclasses import dataclass

from psrl_pyomo.display import Explained
from psrl_pyomo.mdp import Tables
from psrl_pyomo.optimisers.corner_mixing import Conflict


@dataclass(frozen=True, repr=False)
class SolveResult(Explained):
    """What `solve` found. An attribute that does not apply is None. `to_frame()` gives each state's figures.

    Attributes:
        status: "optimal"; "infeasible" if no policy meets all that is asked; or "feasible" for a policy that does,
            but is not proved optimal, as when a solver stops at its time limit or its gap.
        p: The risk limit.
        solver: The solver's name.
        cost: The exact expected total cost of an episode under `policy`.
        risk: The exact probability that an episode under `policy` ever reaches an unsafe state.
        least_risk: If infeasible, the least risk that can be had. None if the other requirements leave no policy.
        objective: The objective's value as the solver gave it.
        policy: The policy found: a `Policy`, or under a horizon a `StepPolicy`.
        two_table_risk: With `merged`, the risk before the two tables were merged.
        randomised_states: The states that the policy reaches and at which it draws among several actions.
        limits: By name, the exact chance of ending in the states of each of the problem's `limits`.
        budgets: By name, the exact expected total of each of its `budgets`.
        prices: By name, the cost saved for each unit more of each limit and budget. The main limit's name is "risk".
            None for a model with integers, which has no prices.
        conflicts: If infeasible, by name: the limits and budgets that conflict, and by how much each must give.
        randomised_cost: With `deterministic`, the least cost of a policy that may randomise.
        purity_cost: With `deterministic`, `cost` less `randomised_cost`.
        lower_bound: A proved bound on the optimum: on the direct route, or with `deterministic` over pure policies.
        gap: With integers, how far the objective may be above the best, as a share of its size.
        route: "direct", "compiled" or "portal".
    """

    status: str
    p: float
    solver: str
    cost: float | None = None
    risk: float | None = None
    least_risk: float | None = None
    objective: float | None = None
    policy: Tables | None = None
    two_table_risk: float | None = None
    randomised_states: list[str] | None = None
    limits: dict[str, float] | None = None
    budgets: dict[str, float] | None = None
    prices: dict[str, float] | None = None
    conflicts: dict[str, Conflict] | None = None
    randomised_cost: float | None = None
    purity_cost: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    route: str | None = None
