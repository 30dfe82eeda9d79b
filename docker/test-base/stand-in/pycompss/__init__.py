"""A stand-in for the two PyCOMPSs names that the examples use."""
