"""The jobs of the speed benchmark, one a file."""
