import functools
from collections.abc import Callable
from typing import Any

Function = Callable[..., Any]


def task(**_hints: Any) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def submit(*arguments: Any) -> Any:
            import pool  # workers import this module too, and have no use for the pool

            return pool.submit(function, list(arguments))

        return submit

    return decorate
