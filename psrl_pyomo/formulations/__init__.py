"""The three Pyomo AbstractModels, their DataPortals, and export."""
