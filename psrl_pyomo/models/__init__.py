"""The Pyomo AbstractModels and their data portals."""
