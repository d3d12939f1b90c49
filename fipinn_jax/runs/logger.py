"""`logger=tensorboard`: the rows of losses.csv, each round's figures, and the report's pictures."""

import contextlib
import struct
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from fipinn_jax.runs import folder as files
from fipinn_jax.runs.losses import LossRow
from fipinn_jax.runs.ownership import is_own
from fipinn_jax.runs.results import Record
from fipinn_jax.runs.setup import Setup

_PNG_SIZE = slice(16, 24)


class Logger:
    """This one keeps nothing."""

    def begin(self, step: int) -> None: ...

    def add_losses(self, row: LossRow) -> None: ...

    def add_round(self, record: Record, step: int) -> None: ...

    def add_pictures(self, folder: Path) -> None: ...


class _TensorBoard(Logger):
    """Everything stands against the count of steps."""

    def __init__(self, writer: Any) -> None:
        self._writer, self._step = writer, 0

    def begin(self, step: int) -> None:
        """What a run had logged beyond the checkpoint that it resumes from is withdrawn."""
        self._add(step + 1, session_log={"status": "START"})

    def add_losses(self, row: LossRow) -> None:
        self._add_scalars(row["step"], "", {k: v for k, v in row.items() if k != "step"})

    def add_round(self, record: Record, step: int) -> None:
        by_term = {
            f"{key}/{term['name']}": term[key]
            for term in record["terms"]
            for key in ("failure_probability", "residual_rms")
        }
        fitted = {f"parameters/{name}": value for name, value in record["parameters"].items()}
        self._add_scalars(step, "rounds/", record | by_term | fitted)
        self._writer.flush()

    def add_pictures(self, folder: Path) -> None:
        for path in filter(is_own, sorted(folder.glob("*.png"))):
            width, height = struct.unpack(">II", (content := path.read_bytes())[_PNG_SIZE])
            image = {"width": width, "height": height, "encoded_image_string": content}
            self._add(self._step, summary={"value": [{"tag": path.stem, "image": image}]})

    def _add_scalars(self, step: int, prefix: str, figures: Mapping[str, Any]) -> None:
        values = [
            {"tag": prefix + key, "simple_value": value}
            for key, value in figures.items()
            if isinstance(value, int | float)
        ]
        self._add(step, summary={"value": values})

    def _add(self, step: int, **content: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        self._step = step
        self._writer.add_event(Event(wall_time=time.time(), step=step, **content))


@contextlib.contextmanager
def logger_for(setup: Setup, folder: Path | None) -> Iterator[Logger]:
    if folder is None or setup.settings.general.logger is None:
        yield Logger()
        return
    from tensorboard.summary.writer.event_file_writer import EventFileWriter

    with contextlib.closing(EventFileWriter(str(folder / files.TENSORBOARD))) as writer:
        yield _TensorBoard(writer)
