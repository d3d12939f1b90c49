"""What calls for solves: Newton's method, refinement, the march through time, and fits."""
