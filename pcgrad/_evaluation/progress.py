"""The progress bar."""

from __future__ import annotations

from types import TracebackType

from tqdm import tqdm


class Progress:
    """A tqdm bar of calls spent; when not `enabled`, a context that does nothing."""

    def __init__(self, enabled: bool, total: int | None, label: str, spent: int = 0) -> None:
        self._bar = tqdm(total=total, initial=spent, desc=label, unit="call") if enabled else None

    @property
    def enabled(self) -> bool:
        """Whether anything is shown."""
        return self._bar is not None

    def advance(self, calls: int) -> None:
        """Count calls that have finished."""
        if self._bar is not None:
            self._bar.update(calls)

    def show(self, estimate: str) -> None:
        """Put the current estimate beside the bar."""
        if self._bar is not None:
            self._bar.set_postfix_str(estimate, refresh=False)

    def __enter__(self) -> Progress:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.close()
