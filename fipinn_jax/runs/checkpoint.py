"""The solver's state and the network's weights, as named arrays. Nothing is pickled."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from fipinn_jax.networks.ansatz import Ansatz, Weights
from fipinn_jax.runs import folder as files
from fipinn_jax.runs.setup import Setup
from fipinn_jax.solver.context import Context
from fipinn_jax.solver.state import Collocation, State
from fipinn_jax.solver.train import plan

_ARRAY_FIELDS = ("weights", "anchor", "points", "scales", "training", "memory")


class Checkpoint(NamedTuple):
    state: State
    records: list[dict[str, Any]]
    """Of the rounds before the state's own."""
    seconds: float


def write_weights(folder: Path, state: State) -> None:
    files.write_arrays(folder / files.WEIGHTS, _named(state.weights, ""), {"width": state.width})


def read_weights(folder: Path, setup: Setup) -> tuple[Ansatz, Weights]:
    arrays, notes = files.read_arrays(folder / files.WEIGHTS)
    with files.reading(folder / files.WEIGHTS):
        ansatz = Ansatz(
            setup.problem, dataclasses.replace(setup.settings.network, width=notes["width"])
        )
        return ansatz, _filled(_blank_weights(ansatz), arrays, "")


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    state = checkpoint.state
    arrays = _named({name: getattr(state, name) for name in _ARRAY_FIELDS}, "")
    rest = {name: value for name, value in vars(state).items() if name not in _ARRAY_FIELDS}
    notes = {"state": rest, "rounds": checkpoint.records, "seconds": checkpoint.seconds}
    files.write_arrays(folder / files.CHECKPOINT, arrays, notes)


def read_checkpoint(folder: Path, context: Context) -> Checkpoint:
    arrays, notes = files.read_arrays(folder / files.CHECKPOINT)
    with files.reading(folder / files.CHECKPOINT):
        rest: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in notes["state"].items()
        }
        rest["trend"] = tuple(np.inf if level is None else level for level in rest["trend"])
        compiled = context.compiled(rest["width"])
        blank = _blank_weights(compiled.ansatz)
        points = tuple(
            Collocation(*(arrays[f"points/{i}/{part}"] for part in Collocation._fields))
            for i in range(len(context.quotas))
        )
        weights, anchor = (_filled(blank, arrays, f"{name}/") for name in ("weights", "anchor"))
        rest["memory"] = {k[7:]: v for k, v in arrays.items() if k.startswith("memory/")}
        state = State(
            weights=weights, anchor=anchor, points=points, scales=arrays["scales"], **rest
        )
        if "training/optimizer/taken" in arrays:
            method = plan(context, state)[state.stage].method
            fresh = compiled.trainer(method).start(
                weights, state.hint, context.settings.general.precision
            )
            # Optax may lay its state out differently in another version; only its memory is lost.
            stored = _named(fresh, "training/") | arrays
            state = dataclasses.replace(state, training=_filled(fresh, stored, "training/"))
        return Checkpoint(state, notes["rounds"], float(notes["seconds"]))


def _blank_weights(ansatz: Ansatz) -> Weights:
    per_unknown = np.zeros(len(ansatz.problem.unknowns))
    return Weights(ansatz.shapes, per_unknown, per_unknown)


def _named(tree: Any, prefix: str) -> dict[str, Any]:
    return {
        prefix + jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _filled(like: Any, arrays: Mapping[str, np.ndarray], prefix: str) -> Any:
    wanted = _named(like, prefix)
    for name, leaf in wanted.items():
        if arrays[name].shape != leaf.shape:
            raise ValueError(f"{name} has the wrong shape")
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])
