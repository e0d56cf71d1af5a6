"""Each kind of evidence, with its verifier. No Pyomo and no solver."""
