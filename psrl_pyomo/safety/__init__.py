"""Intervals, worst-case risk and certificates. No Pyomo and no solver."""
