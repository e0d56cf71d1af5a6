# The solvers under test that pip cannot install.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - glpk
  - ipopt
  - scip
  - coin-or-cbc
