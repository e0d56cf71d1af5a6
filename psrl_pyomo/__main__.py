from psrl_pyomo.api.cli import main

main()
