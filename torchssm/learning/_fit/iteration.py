"""Running an iterative method to its end, under a progress bar."""

from collections.abc import Callable, Iterator
from typing import Any

from tqdm.auto import tqdm


def follow(
    values: Iterator[float],
    history: list[float],
    record: Callable[[], None],
    max_iter: int,
    title: str,
    progress: bool | None,
) -> dict[str, Any]:
    """Run a method and extend `history`, until it converges or has taken `max_iter` iterations."""
    next(values)  # the starting point is no iteration
    hidden = None if progress is None else not progress
    with tqdm(desc=title, total=max_iter, initial=len(history), disable=hidden, leave=False) as bar:
        for value in values:
            history.append(value)
            bar.set_postfix_str(f"objective {value:.4f}", refresh=False)
            bar.update()
            if len(history) == max_iter:
                return {"history": history, "converged": False}
            record()
    return {"history": history, "converged": True}
