"""What the formats share whose libraries read one image at a time."""

import abc
import contextlib
import logging
import math
import re
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..volumes import Permuted


class Planes(Permuted):
    """An array that is stored as the images along its last two axes, numbered in C order."""

    def __init__(self, shape: Sequence[int], dtype: np.dtype[Any], axes: str | None, where: str) -> None:
        super().__init__(shape, dtype, axes, where)
        self.whole = tuple(shape)
        self.grain = self.arrange([*[1] * (len(shape) - 2), *shape[-2:]])[1:3]

    @abc.abstractmethod
    def planes(self, numbers: Sequence[int]) -> Iterator[NDArray[Any]]: ...

    def select(self, index: tuple[slice, ...]) -> NDArray[Any]:
        numbers = np.arange(math.prod(self.whole[:-2])).reshape(self.whole[:-2])[index[:-2]]
        rest = [len(range(n)[cut]) for n, cut in zip(self.whole[-2:], index[-2:], strict=True)]
        out = np.empty((numbers.size, *rest), self.dtype)
        for own, plane in zip(out, self.planes(numbers.ravel().tolist()), strict=True):
            if plane.shape != self.whole[-2:]:
                raise ValueError(f"{self.files[0]} has frames of {self.whole[-2:]} and of {plane.shape} pixels")
            own[:] = plane[index[-2:]]
        return out.reshape(*numbers.shape, *rest)


@contextlib.contextmanager
def failing_as(path: Path, loggers: Sequence[str] = (), damage: str = "") -> Iterator[None]:
    """Any failure names the file, and so does a complaint of `damage` that a library would only log."""
    complaints: list[str] = []
    thread = threading.get_ident()

    def listen(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.WARNING:
            complaints.append(record.getMessage())
        return record.thread != thread

    for name in loggers:
        logging.getLogger(name).addFilter(listen)
    try:
        yield
        for complaint in (text for text in complaints if re.search(damage, text, re.IGNORECASE)):
            raise ValueError(complaint)
    except (FileNotFoundError, PermissionError, ImportError):
        raise
    except Exception as error:  # Each codec has its own.
        raise ValueError(f"{path} is truncated, damaged or no stack of grey frames: {error}") from None
    finally:
        for name in loggers:
            logging.getLogger(name).removeFilter(listen)
