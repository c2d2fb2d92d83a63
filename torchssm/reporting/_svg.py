"""SVG whose labels stay text. Matplotlib offers that only in rcParams, which all threads share."""

import base64
import codecs
import hashlib
import io
from typing import Any

from matplotlib.backends.backend_mixed import MixedModeRenderer
from matplotlib.backends.backend_svg import FigureCanvasSVG, RendererSVG
from matplotlib.figure import Figure
from matplotlib.image import imsave

_POINTS = 72  # in an inch


def as_svg(figure: Figure, dpi: int) -> bytes:
    """Return a figure as SVG that needs no other file, and is the same each time."""
    buffer = io.BytesIO()
    _Canvas(figure).print_figure(buffer, format="svg", dpi=dpi)
    return buffer.getvalue()


class _Canvas(FigureCanvasSVG):
    def print_svg(self, filename: Any, *, bbox_inches_restore: Any = None, **_: Any) -> None:  # type: ignore[override]
        figure, dpi = self.figure, self.figure.dpi
        figure.dpi, (width, height) = _POINTS, figure.get_size_inches()
        text = codecs.getwriter("utf-8")(filename)
        shapes = _Renderer(
            width * _POINTS, height * _POINTS, text, image_dpi=dpi, metadata={"Date": None}
        )
        renderer: Any = MixedModeRenderer(
            figure, width, height, dpi, shapes, bbox_inches_restore=bbox_inches_restore
        )
        figure.draw(renderer)
        renderer.finalize()


class _Renderer(RendererSVG):
    def draw_text(self, *args: Any, **kwargs: Any) -> None:
        self._draw_text_as_text(*args, **{"ismath": False} | kwargs)

    def option_scale_image(self) -> bool:
        return False  # so that images arrive cropped, and with no transform

    def draw_image(self, gc: Any, x: float, y: float, im: Any, transform: Any = None) -> None:
        if not im.size:
            return
        buffer = io.BytesIO()
        imsave(buffer, im, format="png", origin="lower")
        height, width = (size * _POINTS / self.image_dpi for size in im.shape[:2])
        place = {"x": x, "y": self.height - y - height, "width": width, "height": height}
        source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
        attributes = {name: f"{value:g}" for name, value in place.items()}
        self.writer.element("image", attrib=attributes | {"xlink:href": source})

    def _make_id(self, type: str, content: Any) -> str:
        return type + hashlib.sha256(str(content).encode()).hexdigest()[:10]
