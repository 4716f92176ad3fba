"""Compute with numbers in the midst of a trace."""

import concurrent.futures
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def outside_any_trace(function: Callable[[], Result]) -> Result:
    """The caller may be tracing, and another thread is not, so there a program gives numbers."""
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()
