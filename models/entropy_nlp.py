"""pyomo solve models/entropy_nlp.py models/entropy_nlp.dat --solver ipopt"""

from psrl_pyomo import entropy_nlp

model = entropy_nlp()
