"""Expressions and their algebra: derivatives, vectors, integrals, and where they switch."""
