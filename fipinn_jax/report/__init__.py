"""Verdicts, figures and HTML, drawn from run folders alone."""

from pathlib import Path


def draw(folder: Path) -> None:
    """Write the figures and report.html of a run."""
    from fipinn_jax.report.run import write_report  # Matplotlib is slow to import

    write_report(folder)
