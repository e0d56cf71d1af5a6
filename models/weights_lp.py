"""pyomo solve models/weights_lp.py models/weights_lp.dat --solver glpk"""

from psrl_pyomo import weights_lp

model = weights_lp()
