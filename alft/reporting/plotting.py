"""What all of alft's plots have in common. Figures are drawn with no window and no global state."""

from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from alft.errors import InputError

# Paul Tol's muted scheme, which readers with any common colour blindness can tell apart.
COLOURS = (
    "#332288",
    "#CC6677",
    "#117733",
    "#DDAA33",
    "#44AAEE",
    "#882255",
    "#44AA99",
    "#999933",
    "#AA4499",
    "#777777",
)
_LEGEND_INCHES = 0.5


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def literal(text: str) -> str:
    """Matplotlib would read $…$ as a formula, and hide a label that starts with an underscore."""
    return text.replace("$", r"\$").replace("_", " _", text.startswith("_"))


def panels(
    rows: int, columns: int, size: tuple[float, float] = (4.8, 3.5), **options: Any
) -> tuple[Figure, Any]:
    figure = Figure(
        figsize=(size[0] * columns, size[1] * rows + _LEGEND_INCHES), layout="constrained"
    )
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure, grid


def shared_legend(figure: Figure, columns: int = 6) -> None:
    """One legend under all panels, in as many of `columns` as fit. The figure grows to hold it."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if not entries:
        return
    width, height = figure.get_size_inches()
    for count in range(columns, 0, -1):
        legend = figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=count, frameon=False
        )
        box = legend.get_window_extent()
        across, down = box.width / figure.dpi, box.height / figure.dpi
        if across <= width or count == 1:
            break
        legend.remove()
    figure.set_size_inches(max(width, across), height + max(0, down - _LEGEND_INCHES))


def require_picture_path(path: Path) -> None:
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot draw {path}: its name must end in .png, .svg or .pdf.")
    if path.is_dir():
        raise InputError(f"Cannot draw {path}: it is a folder.")


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
