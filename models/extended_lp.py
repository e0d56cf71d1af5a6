"""pyomo solve models/extended_lp.py models/extended_lp.dat --solver glpk"""

from psrl_pyomo import extended_lp

model = extended_lp()
