"""The routes by name."""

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
