"""A typed store for what one layer derives from an object of a lower layer.

A phase's equations do not know the kernel that `dynamics` compiles from them, yet that kernel
should live exactly as long as they do. So the equations carry a `Cache`, and the module that
derives something owns the `CacheKey` under which it is stored.
"""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar, cast

T = TypeVar("T")


class CacheKey(Generic[T]):
    """Names one entry of type `T`. Keys are compared by identity, so no two modules can clash."""


class Cache:
    """Entries that are made on first use. It has no lock: callers hold that of the model."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, object] = {}

    def get(self, key: CacheKey[T], make: Callable[[], T], variant: Hashable = None) -> T:
        """The entry for `key`, from `make` if there is none yet.

        A `variant` tells apart several entries of one key, such as kernels by their order.
        """
        if (key, variant) not in self._entries:
            self._entries[key, variant] = make()
        return cast(T, self._entries[key, variant])

    def has(self, key: CacheKey[T], variant: Hashable = None) -> bool:
        """Whether the entry has been made."""
        return (key, variant) in self._entries
