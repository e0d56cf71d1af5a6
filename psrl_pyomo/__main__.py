from psrl_pyomo.cli import main

main()
