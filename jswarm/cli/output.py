"""What a command prints, and with which code it exits."""

import contextlib
import json
import math
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

_FIELDS = "x", "fun", "success", "status", "message", "nit", "nfev", "njev", "violation", "history"


def as_json(value: Any) -> Any:
    """Lists and plain numbers. JSON has no NaN or infinity, so they become ``null``."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: Any, **more: Any) -> None:
    """Print one JSON object with ``Result``'s names."""
    print(json.dumps(as_json({name: getattr(result, name) for name in _FIELDS} | more)))


def exit_code(result: Any) -> int:
    """0 for success, 130 after Ctrl-C, else 1."""
    return 0 if result.success else 130 if result.status.name == "INTERRUPTED" else 1


@contextlib.contextmanager
def aside(divert: bool) -> Iterator[None]:
    """Print warnings as single lines. If ``divert``, send all other output to standard error."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"jswarm: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.showwarning = show
        if divert:
            sys.stdout.flush()
            kept = os.dup(1)  # A simulator's subprocess writes to the descriptor itself.
            stack.callback(os.close, kept)
            stack.callback(os.dup2, kept, 1)
            os.dup2(2, 1)
            stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield
