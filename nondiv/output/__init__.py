"""Tables, convergence plots and result folders."""
