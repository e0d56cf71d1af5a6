"""pyomo solve models/replay_lp.py models/replay_lp.dat --solver glpk"""

from psrl_pyomo import replay_lp

model = replay_lp()
