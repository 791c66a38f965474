"""Running, saving and resuming a study, whichever driver it has."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

from stochfem.uq.execution.pools import Pool, ProcessPool
from stochfem.uq.execution.study import Study
from stochfem.uq.storage import State

_SECONDS_BEFORE_BAR = 0.5  # A shorter study shows no bar unless one is asked for.


class Run(ABC):
    """A context that starts the workers, resumes from the checkpoint, and saves to it however it is left.

    A driver gives the ``settings`` that a checkpoint must share, and writes the abstract methods. Within
    the context it solves on ``pool``, and takes in each piece of finished work in a :meth:`step`.
    """

    def __init__(self, study: Study, settings: State) -> None:
        self.study = study
        self.settings = settings
        self.checkpoint = study.checkpoint
        self._bar: Any = None
        self._is_unsaved = False

    @abstractmethod
    def prepare(self) -> None:
        """Share with the workers of ``pool`` what their tasks need."""

    @abstractmethod
    def state(self) -> State | None:
        """The progress up to the last step, or ``None`` if there is nothing to resume from."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Go on from a stored state, or refuse it."""

    def evidence(self) -> State:
        """Arrays that tell this study from another with the same settings and field."""
        return {}

    def header(self) -> State:
        """What the checkpoint holds beside the progress."""
        return {}

    def open_pool(self) -> Pool:
        return self.study.pool()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.pool = stack.enter_context(self.open_pool())
            if isinstance(self.pool, ProcessPool):
                self.study.warn_of_own_generator()
            self.prepare()
            if self.checkpoint.path is not None:
                self.study.identify(self.settings, self.evidence())
            if self.checkpoint.progress is not None:
                self.restore(self.checkpoint.progress)
                self.checkpoint.progress = None  # So that it is in memory only once.
            stack.callback(self.save)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def show_progress(self, total: int | None, done: int, unit: str = "solves") -> None:
        """Start the bar, or correct its total. By default it shows on a terminal or in a notebook."""
        asked = self.study.progress
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        if self._bar is not None:
            self._bar.total = total
        elif watched if asked is None else asked:  # Even a disabled tqdm would start a thread.
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, unit=f" {unit}", delay=0 if asked else _SECONDS_BEFORE_BAR)
            self._bar = self._stack.enter_context(bar)

    @contextmanager
    def step(self, done: int = 0) -> Iterator[None]:
        """A block that changes the state, and adds ``done`` to the bar. The state is then saved when due.

        If the block is interrupted the state may be half changed, so the last checkpoint stands.
        """
        self._is_unsaved = False
        yield
        self._is_unsaved = True
        if self._bar is not None:
            self._bar.update(done)
        if self.checkpoint.due():
            self.save()

    def save(self) -> None:
        """Write the checkpoint, if there is one and anything is new."""
        if self._is_unsaved and self.checkpoint.path is not None:
            self._is_unsaved = False  # So that a full disk is reported once.
            if (state := self.state()) is not None:
                self.checkpoint.save(self.header() | {"progress": state})
