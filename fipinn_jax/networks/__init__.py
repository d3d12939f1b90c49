"""Flax networks that push derivatives forward together with values."""
