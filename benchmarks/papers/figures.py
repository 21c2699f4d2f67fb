"""One style for the experiments' figures and tables."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

_STYLE = {
    "axes.prop_cycle": matplotlib.cycler(color=COLOURS),
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "grid.alpha": 0.3,
    "legend.frameon": False,
}


@contextmanager
def figure(path: Path, columns: int = 1, rows: int = 1) -> Iterator[list[Axes]]:
    """Panels to draw on, row by row. Leaving the block saves the figure; no display is needed."""
    with matplotlib.rc_context(_STYLE):
        canvas = Figure(figsize=(5.5 * columns, 4 * rows), layout="constrained")
        yield list(canvas.subplots(rows, columns, squeeze=False).flat)
        canvas.savefig(path, dpi=130)
    print(f"Saved {path}")


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown, ready for the docs."""
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print(f"| {' | '.join(map(str.ljust, row, widths))} |")
