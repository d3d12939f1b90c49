"""The part of a report that moves: the solution under a slider for time and for each range."""

import base64
import html
import json
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from fipinn_jax.report.plots import Fields
from fipinn_jax.runs import folder as files


def viewer(frames: Fields, fields: Fields) -> str:
    """The data stand in an attribute, where a browser reads no markup and runs nothing."""
    values = np.moveaxis(frames.arrays["values"], -1, 0)
    flat = values.reshape(len(values), -1)
    lows, highs = (np.nan_to_num(f.reduce(flat, 1), posinf=0, neginf=0) for f in (np.fmin, np.fmax))
    with np.errstate(all="ignore"):
        shares = (flat - lows[:, None]) / np.where(highs > lows, highs - lows, 1)[:, None]

    def on_paper(key: str) -> Any:
        """A line of the main plane, unless a slider moves through space and so may change it."""
        if frames.seen < 2 or frames.moves_in_space:
            return []
        return files.strict(np.column_stack(fields.on_paper(*fields.arrays[key].T)).astype("f4"))

    data = {
        "axes": [frames.titled(name) for name in frames.axes],
        "ticks": [frames.arrays[f"ticks {i}"].tolist() for i in range(len(frames.axes))],
        "seen": frames.seen,
        "layout": frames.layout,
        **{key: on_paper(key) for key in ("outline", "walls", "interfaces")},
        "names": [frames.titled(name) for name in frames.unknowns],
        "lows": lows.tolist(),
        "highs": highs.tolist(),
        "shares": base64.b64encode(shares.astype("<f4").tobytes()).decode(),
        "colours": matplotlib.colormaps["viridis"](np.arange(256), bytes=True).tolist(),
    }
    script = Path(__file__).with_suffix(".js").read_text("utf-8")
    content = html.escape(json.dumps(data, separators=(",", ":")))
    return f'<div id="viewer" data-frames="{content}"></div><script>{script}</script>'
