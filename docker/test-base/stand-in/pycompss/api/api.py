from typing import Any

import pool


def compss_wait_on(value: Any) -> Any:
    return pool.resolve(value)
