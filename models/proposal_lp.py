"""pyomo solve models/proposal_lp.py models/proposal_lp.dat --solver glpk"""

from psrl_pyomo import known_lp

model = known_lp(estimated=True)
