"""Problems given by matrices: equilibration, ADMM on the result, and quadratic programs."""
