"""Replacing several files of a folder: all of them, or none."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(folder: Path, names: Sequence[str]) -> Iterator[Callable[[Path], None]]:
    """Set the files of these names aside, in order, and delete them once the block has succeeded.

    The block writes new ones, or hands them to the function that it gets, which moves them in. If
    it fails, every move is undone. A killed process leaves the earlier files in `earlier_*`.
    """
    if blocked := [name for name in names if (folder / name).is_dir()]:
        raise IsADirectoryError(f"{folder / blocked[0]} is a folder, and not a file. Move it.")
    aside = Path(tempfile.mkdtemp(prefix="earlier_", dir=folder))
    moves: list[tuple[Path, Path]] = []
    is_cleared = False

    def move(source: Path, target: Path) -> None:
        moves.append((source, target))  # first, as an interrupt may come at any moment
        source.replace(target)

    try:
        for name in names:
            if os.path.lexists(folder / name):
                move(folder / name, aside / name)
        is_cleared = True
        yield lambda source: move(source, folder / source.name)
    except BaseException:
        if is_cleared:
            for path in {folder / name for name in names} - {target for _, target in moves}:
                path.unlink(missing_ok=True)
        for source, target in reversed(moves):
            if os.path.lexists(target):
                target.replace(source)
        aside.rmdir()
        raise
    for name in names:
        (aside / name).unlink(missing_ok=True)
    aside.rmdir()
