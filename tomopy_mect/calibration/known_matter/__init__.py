"""A physical system, fitted to a scan of known matter.

Every unknown has a name, and is measured in the σ of its Gaussian prior. One that is not being fitted is 0.
"""

from collections import defaultdict
from typing import TypeAlias

Unknowns: TypeAlias = defaultdict[str, float]
