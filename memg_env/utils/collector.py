"""Keeping Python's garbage collector out of work that makes many objects and frees few."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def no_collection() -> Iterator[None]:
    """Python would search the growing heap for cycles again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """Modules live for good, so their objects go straight to the oldest generation."""
    with no_collection():
        yield
        if not gc.get_freeze_count():  # what the user froze stays so
            gc.freeze()
            gc.unfreeze()
