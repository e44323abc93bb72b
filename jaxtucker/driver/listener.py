"""The user's callback and the progress bar, which live on the host."""

from collections.abc import Callable
from typing import Any

from jaxtucker._extras import require
from jaxtucker.driver.status import Status
from jaxtucker.geometry.unknowns import map_tensors


class Listener:
    """A callback and a bar.

    Attributes:
        describe: Turns a `Process.report` into the callback's argument, which has a `status`, and a note for
            the bar. It gives `None` if there is nothing to tell.
        error: What the callback raised, for a caller that JAX would hide it from.
    """

    def __init__(
        self,
        describe: Callable[[Any], tuple[Any, str] | None],
        callback: Callable[[Any], bool | None] | None,
        progress: bool,
        total: int | None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {callback!r}")
        self.describe, self.callback, self.total = describe, callback, total
        self.tqdm = require("tqdm.auto", "progress").tqdm if progress else None
        self.bar: Any = None
        self.error: BaseException | None = None

    def wanted(self, report: tuple[Any, ...]) -> tuple[Any, ...]:
        """What of a report is to be brought to the host. Only a callback needs the tensors."""
        return map_tensors(lambda x: None if self.callback is None else x, report)

    def __call__(self, report: Any) -> bool:
        """Pass on a report, and say whether to stop."""
        if (described := self.describe(report)) is None:
            return False
        progress, note = described
        try:
            stop = bool(self.callback and self.callback(progress))
        except BaseException as error:
            self.error = error
            self.close()
            raise
        if self.tqdm is not None:
            if self.bar is None:
                self.bar = self.tqdm(total=self.total, unit=" steps")
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update()
        if stop or progress.status != Status.RUNNING:
            self.close()
        return stop

    def close(self) -> None:
        """End the bar. A compiled function that runs again gets a new one."""
        if self.bar is not None:
            self.bar.close()
            self.bar = None
