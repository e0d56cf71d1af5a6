# The two first-class solvers that pip cannot install.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - glpk
  - ipopt
