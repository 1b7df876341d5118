"""List the public API, and find what its docstrings leave out.

After adding to it: python -m tests.support.public_api > tests/data/api.txt
"""

import dataclasses
import inspect
import re
from collections.abc import Mapping

import pyomo_rc
from flowsheets import catofin, psa, reverse_flow, scenarios, smb

MODULES = (pyomo_rc, smb, catofin, reverse_flow, psa)


def call_shape(function):
    signature = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def public():
    """Yield each name, its object, and its line in the list."""
    items = [(f"{m.__name__}.{name}", getattr(m, name)) for m in MODULES for name in m.__all__]
    for name, item in [*items, ("flowsheets.scenarios.Outcome", scenarios.Outcome)]:
        if isinstance(item, Mapping):
            yield from ((name, value, f"{name}[{key!r}]") for key, value in item.items())
        elif inspect.isfunction(item):
            yield name, item, name + call_shape(item)
        elif issubclass(item, BaseException):
            yield name, item, f"{name} < {', '.join(base.__name__ for base in item.__bases__)}"
        elif hasattr(item, "_ComponentDataClass"):
            yield name, item, f"{name}({', '.join(item._ComponentDataClass.CONFIG)})"
        else:
            yield from members(name, item)
    for plant in MODULES[1:]:
        for key, value in getattr(plant, "specification", plant.flowsheet).DEFAULTS.items():
            yield plant.__name__, plant.build, f"{plant.__name__}.build({key}={value!r})"


def members(name, kind):
    made_by_users = dataclasses.is_dataclass(kind) or "Args:" in kind.__doc__
    yield name, kind, name + (call_shape(kind) if made_by_users else "")
    for key, item in inspect.getmembers(kind):
        if not key.startswith("_") and (isinstance(item, property) or inspect.isfunction(item)):
            yield (
                f"{name}.{key}",
                item,
                f"{name}.{key}" + (call_shape(item) if callable(item) else ""),
            )


def section(docstring, *titles):
    """The indented text under these Google-style headings."""
    pattern = rf"^(?:{'|'.join(titles)}):\n((?:(?: .*)?\n)+)"
    return "".join(re.findall(pattern, docstring + "\n", flags=re.M))


def omissions(item):
    """What the docstring of a public function or class should say, and does not."""
    docstring = inspect.getdoc(item) or ""
    if not docstring:
        return ["a docstring"]
    if inspect.isfunction(item):
        function = item
    elif inspect.isclass(item) and (dataclasses.is_dataclass(item) or "Args:" in docstring):
        function = item.__init__
    else:
        return []
    if not inspect.isfunction(function) or hasattr(item, "_ComponentDataClass"):
        return []
    signature = inspect.signature(function)
    described = re.findall(r"^    \**(\w+):", section(docstring, "Args", "Attributes"), flags=re.M)
    missing = [
        f"the argument {name}"
        for name in signature.parameters
        if name not in described and name != "self" and not name.startswith("_")
    ]
    if signature.return_annotation not in (None, "None") and not section(docstring, "Returns"):
        missing.append("Returns")
    is_generated = function.__code__.co_filename.startswith("<")
    source = "" if is_generated else inspect.getsource(function)
    if re.search(r"^ +raise [A-Za-z]", source, flags=re.M) and not section(docstring, "Raises"):
        missing.append("Raises")
    return missing


if __name__ == "__main__":
    print("\n".join(line for *_, line in public()))
