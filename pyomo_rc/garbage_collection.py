"""Pause Python's garbage collector while many long-lived objects are created.

Building a model or importing SciPy creates hundreds of thousands of them. The collector would
traverse them again and again, which takes a fifth to a third of the time.
"""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Disable the collector inside a `with` block.

    Only the caller that disabled it enables it again, so blocks may nest or run in several threads.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
            is_collection_due = gc.get_count()[0] > gc.get_threshold()[0] > 0
            if is_collection_due:
                # One pass over both young generations, where the collector would make two.
                gc.collect(1)
