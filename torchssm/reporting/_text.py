"""Users' names in plots: drawn as written, short enough to fit, and in a font that has them."""

import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

_BOXES = "Last Resort"  # a font with a box for every letter


def shorten(name: object, width: int) -> str:
    """Return a name on one line of at most `width` cells. Both ends stay, as either may differ."""
    text = "".join(" " if _is_control(letter) else letter for letter in str(name))
    if sum(map(_cells, text)) <= width:
        return text
    tail = _head(text[::-1], width // 3)[::-1]
    return f"{_head(text, width - width // 3 - 1)}…{tail}"


def literal(*texts: str) -> dict[str, Any]:
    """Return the text properties under which matplotlib draws these as they are written."""
    text = "".join(texts)
    fallbacks = _fallback_fonts(text)
    if _lacking(text, fallbacks):
        warnings.warn(
            "No installed font has all letters of the names, so the PNG files show boxes.",
            stacklevel=1,
        )
        # Asked for by name, it spares the user matplotlib's warning for each letter.
        fallbacks += {font.name for font in font_manager.fontManager.ttflist if _BOXES in font.name}
    families = [*rcParams["font.family"], *fallbacks]
    return {"parse_math": False, "usetex": False, "fontfamily": families}


def set_title(ax: Axes, name: str) -> None:
    text = shorten(name, 56)
    ax.set_title(text, loc="left", y=1, pad=4, fontsize="medium", **literal(text))


def set_names(axis: Axis, names: Sequence[str], **style: Any) -> None:
    """Put names at the ticks 0, 1, ..."""
    texts = [shorten(name, 14) for name in names]
    axis.set_ticks(range(len(texts)), texts, **literal(*texts), **style)


def add_legend(parent: Axes | Figure, handles: Any, names: Iterable[str], **style: Any) -> None:
    texts = [shorten(name, 22) for name in names]
    # The names go in afterwards, as matplotlib may drop one that starts with an underscore.
    legend = parent.legend(handles, ["-"] * len(texts), frameon=False, **style)
    for entry, text in zip(legend.get_texts(), texts, strict=True):
        entry.set(text=text, **literal(text))


def _is_control(letter: str) -> bool:
    return unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") or letter in "\ufffe\uffff"


def _cells(letter: str) -> int:
    return 2 if unicodedata.east_asian_width(letter) in "WF" else 1


def _head(text: str, width: int) -> str:
    text = text[:width]
    while sum(map(_cells, text)) > width:
        text = text[:-1]
    return text


def _fallback_fonts(text: str) -> list[str]:
    """Return installed families for the letters that the default font lacks."""
    missing, families = _lacking(text, []), []
    for font in font_manager.fontManager.ttflist:
        if not missing:
            break
        plain = font.style == "normal" and font.weight in (400, "normal")
        if plain and _BOXES not in font.name and missing & _letters(font.fname):
            missing -= _letters(font.fname)
            families.append(font.name)
    return families


def _lacking(text: str, families: list[str]) -> set[int]:
    """Return the letters that neither the default font nor these families have."""
    if text.isascii():
        return set()
    fonts = [font.fname for font in font_manager.fontManager.ttflist if font.name in families]
    default = font_manager.findfont(font_manager.FontProperties())
    letters = {ord(letter) for letter in text if not letter.isascii()}
    return letters.difference(*map(_letters, (default, *fonts)))


@cache
def _letters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):  # matplotlib's list may name a font since removed
        return frozenset(font_manager.get_font(path).get_charmap())
    return frozenset()
