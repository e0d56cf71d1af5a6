"""Tasks, policies and counts, which every layer speaks. Exact evaluation needs SciPy, so it is imported by module."""

from psrl_pyomo.mdp.corrections import CorrectedPolicy
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.kernel import Kernel, Support
from psrl_pyomo.mdp.networks import NetworkPolicy
from psrl_pyomo.mdp.playable import Controller, Playable, Seed
from psrl_pyomo.mdp.policy import Policy, proportional, uniform_table
from psrl_pyomo.mdp.portfolio import Portfolio
from psrl_pyomo.mdp.problem import Problem, TableProblem, UserFunctions
from psrl_pyomo.mdp.search import Range, Search
from psrl_pyomo.mdp.space import Space
from psrl_pyomo.mdp.step_policy import StepPolicy, Tables, mean_table, tabular_parts
from psrl_pyomo.mdp.system import System
from psrl_pyomo.mdp.system_policies import CellPolicy, FunctionPolicy, Grid
from psrl_pyomo.mdp.task import RISK, Budget, Limit, SystemTask, TableTask, Task
