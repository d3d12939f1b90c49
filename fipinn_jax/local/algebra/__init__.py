"""Least squares on rows that each read a few blocks of unknowns. It knows nothing of equations."""
