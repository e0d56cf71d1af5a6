"""Bounds on the risk, their verifiers, and alarms. No Pyomo and no solver."""
