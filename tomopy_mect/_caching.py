"""What is derived from a value is kept beside it, never in it, and goes when the value goes."""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def remembered(function: Function) -> Function:
    """Call `function` once for each first argument, and for each set of further, hashable ones.

    The result must not refer to the first argument, which would then never be freed.
    """
    results: weakref.WeakKeyDictionary[Any, dict[tuple, Any]] = weakref.WeakKeyDictionary()
    lock = threading.RLock()

    @functools.wraps(function)
    def recall(owner: Any, *arguments: Any) -> Any:
        with lock:
            known = results.setdefault(owner, {})
            if arguments not in known:
                known[arguments] = function(owner, *arguments)
            return known[arguments]

    return cast(Function, recall)
