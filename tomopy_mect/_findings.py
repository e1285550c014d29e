"""What a test of the data found, and how it is told."""

import inspect
import textwrap
import warnings
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """A fault of a scan, of its description or of its geometry. Print it."""

    name: str
    """Of the test that found it, as docs/diagnosis.md lists them."""
    size: str
    """What was measured, and what it does to the result."""
    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.size} {self.cause} {self.remedy}"


def labelled(label: str, text: str) -> str:
    """A row of a printed report, wrapped beside its label."""
    return textwrap.fill(text, 100, initial_indent=f"{label:11}", subsequent_indent=" " * 11)


def warn(findings: Iterable[Finding | str]) -> None:
    """One warning for each, which points at the line that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("tomopy_mect."):
        frame = frame.f_back
        level += 1
    for finding in findings:
        warnings.warn(str(finding), UserWarning, stacklevel=level)
