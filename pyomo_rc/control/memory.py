"""Save and restore whatever changes in a controller from step to step."""

from typing import Any

import numpy as np

from pyomo_rc import storage
from pyomo_rc.errors import DataError

Places = dict[str, tuple[Any, str]]
"""Each stored name's owner and attribute."""


def save(path: storage.FilePath, identity: dict[str, Any], places: Places) -> None:
    memory = {name: getattr(*place) for name, place in places.items()}
    storage.write(path, "controller", {"identity": identity, "memory": memory})


def restore(path: storage.FilePath, identity: dict[str, Any], places: Places) -> None:
    """Nothing is changed unless the whole file fits."""
    kind, data = storage.read(path)
    if kind != "controller":
        raise DataError(f"{path} holds a {kind}, not a controller's state. Open it with load().")
    for key, own in identity.items():
        saved = data["identity"].get(key)
        same = (
            np.allclose(own, saved, 1e-4, 0)
            if key == "response" and np.shape(own) == np.shape(saved)
            else own == saved
        )
        if not same:
            raise DataError(f"{path} is of another model or controller: they differ in {key}.")
    for name, place in places.items():
        setattr(*place, data["memory"][name])
