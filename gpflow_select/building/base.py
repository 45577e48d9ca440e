"""What every kind of model shares."""

import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..data.sources import Source
from ..model.parts import ModelParts
from ..selection.outcome import Selection, WarmStart
from ..support.parameters import restored

_LOCKS: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class Settings(NamedTuple):
    family: Any
    budget: int | None
    criterion: Any
    progress: bool

    @property
    def searches(self) -> bool:
        return bool(self.criterion == "evidence")


@dataclass(frozen=True)
class Builder(ABC):
    settings: Settings
    source: Source
    parts: ModelParts
    warm_start: WarmStart = field(default_factory=WarmStart)

    @contextmanager
    def alone(self, keeps_changes: bool) -> Iterator[None]:
        """A search tries values in the user's own variables, so threads take turns at a kernel."""
        with (
            _LOCKS.setdefault(self.parts.kernel, threading.RLock()),
            restored(self.parts, only_on_error=keeps_changes),
        ):
            yield

    def functions_alone(self) -> "Builder":
        """For a selection that goes into a model of the user's."""
        family = self.settings.family.functions_alone()
        return replace(self, settings=self.settings._replace(family=family))

    @abstractmethod
    def choose(self) -> Selection: ...

    @abstractmethod
    def build(self, keep_values: bool) -> Any: ...

    @abstractmethod
    def fit(self, max_iterations: int) -> Any: ...
