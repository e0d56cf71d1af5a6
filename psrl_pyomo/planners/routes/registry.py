"""The routes by name.

`portal` builds a fresh instance from a DataPortal for each solve. It is the reference. Solvers other than HiGHS and
Clarabel get every model that way.

`compiled` builds one instance, reads its rows as a matrix whose entries are affine in the Params that change, and then
only updates numbers. HiGHS starts from its last basis, and on a small model is not called while that basis stays
optimal. Clarabel gets the entropy term as exponential cones.

`direct` uses no solver. Policy iteration on cost + λ · risk finds the two pure policies on either side of p. Their
mixture is evaluated exactly, and is proved optimal to one part in a million by the LP's dual inequalities. Under a
horizon it uses backward induction, and takes further limits too. It is the default from 3,000 pairs up, counting each
step's, if you name no solver or route and change nothing. The certified planner then proposes that way too.

`columns` solves the paper's two models a few kernels at a time, with any solver that gives duals. It is their default
from 3,000 split variables up, which is about 30 states with four actions.

A run's summary has the `route` and `solver` that were really used. Where the radii alone prove the extended model
infeasible, no solver is called.
"""

from psrl_pyomo.planners.routes.columns import ByColumns
from psrl_pyomo.planners.routes.direct import Direct
from psrl_pyomo.planners.routes.route import Compiled, Portal, Route

KNOWN_ROUTES: list[Route] = [
    Compiled(),  # The first is the default, where no other is preferred.
    Portal(),
    Direct(),
    ByColumns(),
]
ROUTES = {route.name: route for route in KNOWN_ROUTES}
DEFAULT_ROUTE = KNOWN_ROUTES[0]
