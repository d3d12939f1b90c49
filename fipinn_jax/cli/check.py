"""`fipinn-check`: how a problem file is read, and what looks wrong with it."""

import argparse
import sys
from collections.abc import Sequence

from fipinn_jax.cli.shell import before_imports, exit_code


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="fipinn-check",
        description="Show a problem as it is understood, with its warnings. Nothing is trained.",
    )
    parser.add_argument("file", help="a problem file, or the name of a built-in problem")
    options = parser.parse_args(arguments)
    before_imports()
    return exit_code(lambda: _check(options.file.removeprefix("problem_file=")))


def _check(file: str) -> None:
    from fipinn_jax.analysis.checks import check_problem
    from fipinn_jax.analysis.locality import why_not_local
    from fipinn_jax.analysis.places import find_places
    from fipinn_jax.analysis.treatment import treated
    from fipinn_jax.analysis.understood import understood
    from fipinn_jax.problem.reading import read_file

    problem = read_file(file)
    print(
        "\n".join(understood(treated(problem, find_places(problem.solved, grading=True)))),
        flush=True,
    )
    if not why_not_local(problem):
        print("network=local can serve this problem, and is usually much quicker.", flush=True)
    warnings = check_problem(problem)
    for message in warnings:
        print(f"warning: {message}", file=sys.stderr)
    if not warnings:
        print("Nothing looks wrong.")
