"""Progress bars, through tqdm where it is installed."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from typing import Any

from jaxtucker._extras import is_a, require

_LONG_RUN = 5.0


def _is_watched() -> bool:
    """Whether the bar would go to a terminal or a notebook."""
    in_notebook = is_a(sys.stderr, "ipykernel.iostream", "OutStream")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextlib.contextmanager
def progress_bar(show: bool | None, **options: Any) -> Iterator[Callable[..., None]]:
    """Yield a function `advance(note, count=1)`. By default only a long, watched run shows a bar."""
    if not (_is_watched() and importlib.util.find_spec("tqdm") if show is None else show):
        yield lambda note, count=1: None
        return
    with require("tqdm.auto", "progress").tqdm(delay=0 if show else _LONG_RUN, **options) as bar:

        def advance(note: str, count: int = 1) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(count)

        yield advance
