"""The `tomopy-mect` command."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from ..io.files import as_paths
from ..io.hdf5 import probe
from .parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input, with one message on stderr."""
    arguments = vars(build_parser().parse_args(argv))
    command = arguments.pop("command")
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"tomopy-mect: warning: {message}", file=sys.stderr)
        try:
            for name in ("source", "sources", "scan", "system", "prior", "flat", "dark", "theta"):
                for path in as_paths(arguments[name]) if arguments.get(name) else ():
                    probe(Path(path))
            return command(**arguments) or 0
        except (ValueError, OSError, ImportError, MemoryError) as error:
            print("tomopy-mect: error:", *(str(error) or "out of memory").split(), file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("tomopy-mect: interrupted", file=sys.stderr)
            return 130
