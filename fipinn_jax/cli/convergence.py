"""`fipinn-convergence`: the convergence rates of a sweep over the tolerances."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from fipinn_jax.cli.shell import exit_code
from fipinn_jax.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="fipinn-convergence",
        description="Plot the error against the tolerances of a sweep, and fit the slopes.",
        epilog="Example: fipinn sweep=peak_epsilon_r, then fipinn-convergence outputs/<sweep>",
    )
    parser.add_argument("sweeps", nargs="+", type=Path, help="folders that hold the runs")
    parser.add_argument(
        "-o", "--output", type=Path, help="folder for the plot and the CSV (default: the first)"
    )
    options = parser.parse_args(arguments)
    return exit_code(lambda: _plot(options.sweeps, options.output or options.sweeps[0]))


def _plot(sweeps: Sequence[Path], output: Path) -> None:
    from fipinn_jax.report.convergence import write_convergence
    from fipinn_jax.report.rates import THEORY, fit_slopes, read_sweep

    for sweep in sweeps:
        if not sweep.is_dir():
            raise InputError(f"{sweep}: no such folder. Give the folder of a sweep.")
    outcomes, skipped = read_sweep(sweeps)
    for reason in skipped:
        print(f"warning: left out {reason}", file=sys.stderr)
    if not (fits := fit_slopes(outcomes)):
        raise InputError(
            f"{sweeps[0]}: holds no runs that differ in one tolerance alone. "
            "Sweep one, as in: fipinn sweep=peak_epsilon_r"
        )
    for fit in fits:
        print(f"{fit.tolerance} ({fit.label}): {fit.describe()}; theorem {THEORY[fit.tolerance]:g}")
        for remark in fit.remarks():
            print(f"  {remark}")
    print("Wrote", ", ".join(map(str, write_convergence(output, fits))))
