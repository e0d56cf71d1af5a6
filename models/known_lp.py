"""pyomo solve models/known_lp.py models/known_lp.dat --solver glpk"""

from psrl_pyomo import known_lp

model = known_lp()
