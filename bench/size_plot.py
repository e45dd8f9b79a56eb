"""Draws KL against file size, with a panel for each field of text and a line for each side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

OURS = "Beacon"
TARGETED = "Beacon with --target-size"
THEIRS = "llama-quantize with an importance matrix"
COLOURS = {THEIRS: "#c8641e", OURS: "#1f5fbf", TARGETED: "#2a8a4a"}


@dataclass
class Point:
    name: str
    size: int
    kls: Sequence[float]  # For each field.


def draw(sides: Mapping[str, list[Point]], fields: Sequence[str], path: Path) -> None:
    from matplotlib import pyplot, ticker

    figure, panels = pyplot.subplots(
        1, len(fields), figsize=(4.6 * len(fields), 3.7), sharey=True, squeeze=False
    )
    for index, (field, panel) in enumerate(zip(fields, panels[0], strict=True)):
        for side, points in sides.items():
            line = sorted((point.size / 2**20, point.kls[index], point.name) for point in points)
            sizes, kls, _ = zip(*line, strict=True)
            panel.plot(sizes, kls, "o-", color=COLOURS[side], label=side)
            for size, kl, name in line if side == THEIRS else []:
                place = {"xytext": (2, 5), "textcoords": "offset points"}
                panel.annotate(name, (size, kl), fontsize=7, **place)
        panel.set(title=field, xlabel="File size (MiB)", yscale="log")
        panel.margins(x=0.13, y=0.1)
        panel.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        panel.grid(alpha=0.25)
    panels[0][0].set_ylabel("KL from the float model (lower is better)")
    panels[0][-1].legend(fontsize=8, frameon=False, loc="lower left")
    figure.tight_layout()
    figure.savefig(path, dpi=100)
