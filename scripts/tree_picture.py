"""Draw docs/tree.png: the cells that local networks make for two built-in problems."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Rectangle

import fipinn_jax as fp

TITLES = {"poisson_peak": "A peak", "lug": "A lug with a bore", "burgers": "A shock, in slabs"}


def main() -> None:
    figure, panels = plt.subplots(1, 3, figsize=(11, 3), width_ratios=[1, 2.3, 1.3], layout="tight")
    for axes, (name, title) in zip(panels, TITLES.items(), strict=True):
        solution = fp.solve(name, network="local", report=False)
        domain = solution._problem.domain
        x, y = np.meshgrid(*np.linspace(*domain.window, 400).T)
        points = np.column_stack([x.ravel(), y.ravel()])
        values = np.where(domain.contains(points), solution(points)[:, 0], np.nan)
        axes.pcolormesh(x, y, values.reshape(x.shape), cmap="Oranges", rasterized=True)
        for lower, upper in solution._field.boxes:  # type: ignore[attr-defined]
            axes.add_patch(Rectangle(lower, *(upper - lower), fill=False, linewidth=0.4))
        axes.set(title=title, xlabel=domain.names[0], ylabel=domain.names[1], xticks=[], yticks=[])
        axes.set_aspect("auto" if name == "burgers" else "equal")
    figure.savefig(Path(__file__).parents[1] / "docs" / "tree.png", dpi=100)


if __name__ == "__main__":
    main()
