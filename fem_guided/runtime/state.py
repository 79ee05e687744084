"""A class declares which of its attributes a checkpoint holds, and is then stored and restored by them.

    class Walk(Stateful):
        stored = {"root": "root", "beta": "step_size.beta", "moments": "_moments"}

Each key is a name in the archive, and so belongs to the stored format. Each value is the path of an
attribute, which may be renamed freely. A subclass declares only what it adds to its bases.

What is stored depends on what the attribute holds:

an array, a number, a string   one array under the key. A number or a string comes back as Python's own.
a list of those                one array, whose first axis is the list's. It comes back as a list.
another `Stateful`             its arrays, under "key.name". With the key "" they keep their own names.
None                           nothing, and the attribute is left alone when the rest is restored.

Two further forms of declaration exist. A tuple of paths stacks those attributes in one array. A key that ends
in ".*" stores each item of a list or a dict under its own index or name.

An object is restored in place, after it has been built with the settings of the stored run. State that is
stored in another shape than it is used in is declared as a property with a setter. A class that has more to
do, such as rebuilding an operator, extends `restore`.
"""

from collections.abc import Iterator, Mapping
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np

from .store import Arrays, prefixed, section

Declaration = Mapping[str, str | tuple[str, ...]]


class Stateful:
    """An object whose attributes that are named in `stored` go into a checkpoint."""

    stored: ClassVar[Declaration] = {}

    def arrays(self) -> Arrays:
        """Return the declared state, by its keys. The arrays are not copied."""
        arrays: Arrays = {}
        for key, path in self._declared():
            if isinstance(path, tuple):
                arrays[key] = np.array([attrgetter(each)(self) for each in path])
            elif key.endswith(".*"):
                for name, item in _items(attrgetter(path)(self)):
                    arrays |= _encoded(f"{key[:-1]}{name}", item)
            else:
                arrays |= _encoded(key, attrgetter(path)(self))
        return arrays

    def restore(self, arrays: Arrays) -> None:
        """Take the declared state from what `arrays()` returned. Other keys are ignored."""
        for key, path in self._declared():
            if isinstance(path, tuple):
                for each, value in zip(path, _rows(_entry(key, arrays)), strict=True):
                    self._assign(each, value)
                continue
            present = attrgetter(path)(self)
            if key.endswith(".*"):
                for name, item in _items(present):
                    present[name] = _decoded(f"{key[:-1]}{name}", item, arrays)
            elif (value := _decoded(key, present, arrays)) is not present:
                self._assign(path, value)

    def _declared(self) -> Iterator[tuple[str, str | tuple[str, ...]]]:
        for cls in reversed(type(self).__mro__):
            yield from vars(cls).get("stored", {}).items()

    def _assign(self, path: str, value: Any) -> None:
        owner, _, name = path.rpartition(".")
        setattr(attrgetter(owner)(self) if owner else self, name, value)


def _items(collection: list[Any] | dict[str, Any]) -> list[tuple[Any, Any]]:
    return list(collection.items() if isinstance(collection, dict) else enumerate(collection))


def _encoded(key: str, value: Any) -> Arrays:
    if isinstance(value, Stateful):
        return prefixed(key, value.arrays()) if key else value.arrays()
    return {} if value is None else {key: np.asarray(value)}


def _decoded(key: str, present: Any, arrays: Arrays) -> Any:
    """Return the stored value as the kind of thing that the attribute holds at present."""
    if isinstance(present, Stateful):
        present.restore(section(key, arrays) if key else arrays)
        return present
    if present is None:
        return None
    array = _entry(key, arrays)
    if isinstance(present, list):
        return _rows(array)
    return array.item() if array.ndim == 0 else array


def _rows(array: np.ndarray) -> list[Any]:
    return array.tolist() if array.ndim == 1 else list(array)


def _entry(key: str, arrays: Arrays) -> np.ndarray:
    if key not in arrays:
        raise ValueError(f"the checkpoint lacks {key!r}, which this run needs in order to resume")
    return arrays[key]
