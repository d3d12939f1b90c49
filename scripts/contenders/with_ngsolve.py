"""NGSolve in the benchmark: high-order elements, on a mesh graded where an engineer would."""

import time
from typing import Any

import ngsolve as fem
from netgen.geom2d import SplineGeometry
from protocol import report_values, serve, test_points


def _solve(mesh: Any, source: Any, degree: int, started: float) -> None:
    space = fem.H1(mesh, order=degree, dirichlet="wall")
    (trial, test), solution = space.TnT(), fem.GridFunction(space)
    stiffness = fem.BilinearForm(fem.grad(trial) * fem.grad(test) * fem.dx, symmetric=True)
    load = fem.LinearForm(source * test * fem.dx(bonus_intorder=4)).Assemble()
    inverse = stiffness.Assemble().mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    solution.vec.data = inverse * load.vec
    seconds, points = time.perf_counter() - started, test_points()
    values = solution(mesh(points[:, 0].copy(), points[:, 1].copy()))
    report_values(values, seconds, f"degree {degree}, {space.ndof} unknowns")


def _polygon(corners: list[tuple[int, int]], *, is_graded: bool) -> Any:
    shape = SplineGeometry()
    points = [shape.AppendPoint(*corner, hpref=int(is_graded)) for corner in corners]
    for one, other in zip(points, [*points[1:], points[0]], strict=True):
        shape.Append(["line", one, other], leftdomain=1, rightdomain=0, bc="wall")
    return shape


def poisson_peak(level: int) -> None:
    """The mesh is told where the peak is, which the source shows to anyone who looks."""
    started, shape = (
        time.perf_counter(),
        _polygon([(-1, -1), (1, -1), (1, 1), (-1, 1)], is_graded=False),
    )
    shape.AddCircle((0.5, 0.5), 0.15, leftdomain=2, rightdomain=1, bc="inner")
    shape.SetDomainMaxH(2, 0.03)
    square = 1000 * ((fem.x - 0.5) ** 2 + (fem.y - 0.5) ** 2)
    mesh = fem.Mesh(shape.GenerateMesh(maxh=0.4))
    _solve(mesh, 4000 * (1 - square) * fem.exp(-square), level, started)


def l_section(level: int) -> None:
    """Layers of ever smaller elements around every corner, one for each degree."""
    started = time.perf_counter()
    shape = _polygon([(-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1)], is_graded=True)
    mesh = fem.Mesh(shape.GenerateMesh(maxh=0.5))
    mesh.RefineHP(levels=level, factor=0.25)
    _solve(mesh, 1, level, started)


if __name__ == "__main__":
    serve({"poisson_peak": poisson_peak, "l_section": l_section})
