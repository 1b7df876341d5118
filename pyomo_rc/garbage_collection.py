"""Keep Python's garbage collector out of the way while many lasting objects are made.

Building a model or importing SciPy makes hundreds of thousands of them. The collector would walk
them again and again, which takes a fifth to a third of the time.
"""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """The caller that found it running turns it on again, so this nests and suits threads."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()
            if gc.get_count()[0] > gc.get_threshold()[0] > 0:
                gc.collect(1)  # both young generations in one walk, where it would take two
