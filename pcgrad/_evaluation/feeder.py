"""Give each of joblib's workers its next call as soon as it is free."""

from __future__ import annotations

import queue
from collections import deque
from typing import Any

import numpy as np

from pcgrad._evaluation.evaluator import Batch, Evaluator, Task
from pcgrad._evaluation.threads import users_work

# A wait ends after so many seconds, to see whether a cluster has grown.
_PATIENCE = 1.0


class Feeder(Evaluator):
    """Runs small batches side by side, each whole on one worker. It keeps no journal."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # The batches on the workers by number, those that lost theirs, and those for this process.
        self._sent, self._orphans, self._local = dict[int, Batch](), deque[Batch](), deque[Batch]()
        self._count = 0

    @property
    def workers(self) -> int:
        """The calls that can run at once."""
        return self._workers.count()

    @property
    def free(self) -> int:
        """The batches that could start now."""
        is_blocked = self._orphans or self._local
        return 0 if is_blocked else max(self.workers - len(self._sent), 0)

    @property
    def suspects_replay(self) -> bool:
        """Whether workers may replay each other's noise, which a repeat in one batch would show."""
        return self._replay.is_suspicious

    def start(self, batch: Batch) -> None:
        """Send `batch` to a free worker."""
        if not self._sent and self.workers < 2:
            self._local.append(batch)
            return
        self._count += 1
        self._sent[self._count] = batch
        chunk = batch.chunk(self.function, *_whole(batch))
        self._workers.submit(self.function, chunk, self._replay.watching, self._count)

    def next_ended(self) -> Batch | None:
        """Return a batch that has ended or missed its deadline, or None after a while."""
        with users_work():
            if self._local:
                self._run_here(batch := self._local.popleft(), [_whole(batch)])
            elif self._orphans and not self._sent:
                # A death may have taken other calls with it, so each is made again on its own.
                self._workers.close()
                self._isolate(batch := self._orphans.popleft(), [_whole(batch)])
            elif (found := self._received()) is None:
                return None
            else:
                batch = found
        self._widen(batch)
        return batch

    def _received(self) -> Batch | None:
        try:
            number, report = self._workers.receive(self.function, _PATIENCE)
        except queue.Empty:
            return None
        batch = self._sent.pop(number)
        if report is None:
            self._orphans.append(batch)
            return None
        task = _whole(batch)
        self._take(batch, task, batch.chunk(self.function, *task), *report)
        self._replay.judge()
        return batch


def _whole(batch: Batch) -> Task:
    return Task(np.arange(len(batch.points)))
