"""Which estimate to find, and how."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """`decompose` describes each field but the last."""

    solver: str = "tuned"
    nonnegative: bool = False
    bias_correction: bool | None = None
    fill: bool = False
    counted: bool = True  # no option: the cascade finds out which signals are no counts

    def __post_init__(self) -> None:
        if self.solver not in ("tuned", "safeguarded"):
            raise ValueError(f"expected solver 'tuned' or 'safeguarded', got {self.solver!r}")
        if self.nonnegative and self.bias_correction:
            raise ValueError("a non-negative estimate is biased by design: leave out bias_correction or nonnegative")

    @property
    def debiased(self) -> bool:
        return not self.nonnegative if self.bias_correction is None else bool(self.bias_correction)
