"""Benchmarks, outside the test run. Start one with: python -m tests.benchmarks.NAME

`python -m tests.benchmarks` runs them all.
"""

import time


def timed(function, *arguments, **keywords):
    """The seconds that a call takes, and its result."""
    began = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - began, result


def fastest(function, repeats=3):
    return min(timed(function)[0] for _ in range(repeats))


def show(table):
    print(table.to_string(float_format="{:.4g}".format), end="\n\n", flush=True)
