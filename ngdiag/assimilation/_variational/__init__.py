"""The cost function and its minimiser; 3D-Var and 4D-Var."""
