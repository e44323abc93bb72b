"""Progress bars, through tqdm where it is installed."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

from jaxtucker._extras import require

_LONG_RUN = 5.0


@contextlib.contextmanager
def progress_bar(show: bool | None, **options: Any) -> Iterator[Callable[..., None]]:
    """Yield a function `advance(note, count=1)`. With `show=None` the bar appears on long runs only."""
    if not (importlib.util.find_spec("tqdm") if show is None else show):
        yield lambda note, count=1: None
        return
    with require("tqdm.auto", "progress").tqdm(delay=0 if show else _LONG_RUN, **options) as bar:

        def advance(note: str, count: int = 1) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(count)

        yield advance
