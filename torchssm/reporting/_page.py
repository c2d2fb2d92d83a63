"""report.html: one file that needs nothing else."""

import base64
from collections.abc import Mapping
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import yaml
from matplotlib.figure import Figure

from torchssm.reporting._svg import as_svg
from torchssm.reporting._tables import format_number
from torchssm.reporting._text import shorten

_MOST_POINTS = 300  # in a panel; beyond them, pixels take less room than shapes
_MOST_LISTED = 40  # entries of a list in the config
_BEST = dict.fromkeys(("nll", "rmse", "crps", "cross_entropy"), min) | dict.fromkeys(
    ("log_likelihood", "accuracy", "state_accuracy"), max
)


class Picture(NamedTuple):
    caption: str
    source: str  # a data URI


def picture(figure: Figure, caption: str, dpi: int) -> Picture:
    """Embed a figure as SVG whose labels stay text, so the browser finds a font for any script."""
    for ax in figure.axes:
        sizes = [len(line.get_xydata()) for line in ax.lines]  # type: ignore[arg-type]
        sizes += [
            len(path)
            for area in ax.collections
            if not area.get_rasterized()
            for path in area.get_paths()
        ]
        if max(sizes, default=0) > _MOST_POINTS:
            for artist in (*ax.lines, *ax.collections):
                artist.set_rasterized(True)
    encoded = base64.b64encode(as_svg(figure, dpi)).decode()
    return Picture(caption, f"data:image/svg+xml;base64,{encoded}")


def render(scores: Mapping[str, Mapping[str, float]], config: Any, **sections: Any) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"shorten": shorten, "figures": _figures}
    template = files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    text = yaml.safe_dump(_abridged(config), allow_unicode=True, sort_keys=False)
    return environment.from_string(template).render(
        fits=list(scores), scores=_score_rows(scores), config=text, **sections
    )


def _score_rows(scores: Mapping[str, Mapping[str, float]]) -> dict[str, list[tuple[str, bool]]]:
    """Return each score's cells, and whether each is the best. A tie as printed has no best."""
    rows = {}
    for key in dict.fromkeys(key for column in scores.values() for key in column):
        values = [column.get(key) for column in scores.values()]
        known, cells = [v for v in values if v is not None], list(map(format_number, values))
        choose = _BEST.get(key.rpartition("/")[2])
        best = format_number(choose(known)) if choose and len(known) > 1 else None
        rows[key] = [(cell, cell == best and cells.count(best) == 1) for cell in cells]
    return rows


def _figures(value: float) -> str:
    """Return four significant figures, or all those before the point."""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:z.4g}"


def _abridged(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _abridged(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        rest = [f"... {len(value) - _MOST_LISTED} more"] if len(value) > _MOST_LISTED else []
        return [*map(_abridged, value[:_MOST_LISTED]), *rest]
    return value if isinstance(value, int | float | None) else str(value)
