"""Verdicts, figures and HTML, drawn from run folders alone."""
