"""Case studies, written as plain Pyomo."""
