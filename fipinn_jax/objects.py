"""Settings that are Python objects: given as such, or described by a nested `_target_`."""

import dataclasses
import functools
import importlib
import inspect
import os
import sys
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

from fipinn_jax.errors import InputError, suggest

HOLDERS = {"network": ("flax", "module"), "optimizer": ("optax", "transform")}
"""By group: the option that takes an object, and the key that holds it."""
INSTANCE = "instance"
"""The key that holds a sampler, network, optimizer or weighting that was given in Python."""
GIVEN = "<python object>"
"""What a run folder has in place of an object."""
_HARMLESS = ("optax.", "flax.linen.", "flax.nnx.rnglib", "jax._src.nn.")
"""Where nothing is defined that touches a file or the system."""
_built: set[str] = set()
"""The targets that this process's own user has asked for."""


def located(target: str) -> Any:
    module, _, name = str(target).rpartition(".")
    return getattr(importlib.import_module(module), name)


def built(key: str, value: Any) -> Any:
    """Call each `_target_` with the keys beside it, innermost first, as Hydra would."""
    if isinstance(value, list):
        return [built(f"{key}.{i}", entry) for i, entry in enumerate(value)]
    if not isinstance(value, Mapping):
        return value
    given = {name: built(f"{key}.{name}", entry) for name, entry in value.items()}
    if (target := given.pop("_target_", None)) is None:
        return given
    try:
        function = located(target)
    except AttributeError as error:
        hint = suggest(str(target).rpartition(".")[2], dir(error.obj), listed=False)
        hint = hint or "Check its spelling."
        raise InputError(f"{key}._target_: there is no {target}. {hint}") from None
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{key}._target_: cannot import {target} ({error}). Put its module on PYTHONPATH."
        ) from None
    _built.add(target)
    if given.pop("_partial_", False) or _waits_for_rngs(function, given):
        return functools.partial(function, *given.pop("_args_", ()), **given)
    try:
        return function(*given.pop("_args_", ()), **given)
    except Exception as error:
        raise InputError(f"{key}: {target} failed ({brief(error)}). Check its keys.") from None


def _waits_for_rngs(function: Any, given: Mapping[str, Any]) -> bool:
    """Whether it is an NNX module, whose weights the run's seed can then draw."""
    is_module = inspect.isclass(function) and issubclass(function, _flax_modules("flax.nnx"))
    return is_module and "rngs" in inspect.signature(function.__init__).parameters.keys() - given


def _flax_modules(*packages: str) -> tuple[type, ...]:
    """The base classes of those that are imported."""
    return tuple(sys.modules[name].Module for name in packages if name in sys.modules)


def is_users(values: Mapping[str, Any]) -> bool:
    """Whether a group's settings name a class or hold an instance, and no built-in option."""
    return "_target_" in values or INSTANCE in values


def options_of(instance: Any) -> dict[str, Any]:
    """The fields of a dataclass that a run folder can record."""
    fields = (field.name for field in dataclasses.fields(instance) if field.init)
    found = {name: getattr(instance, name) for name in fields if name not in ("name", INSTANCE)}
    return {name: v for name, v in found.items() if isinstance(v, str | int | float | None)}


def identity(instance: Any) -> Hashable:
    """Instances with the same one can share compiled programs, for as long as they are held."""
    return type(instance), *(
        (name, value if isinstance(value, str | int | float | None) else id(value))
        for name, value in vars(instance).items()
    )


def brief(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"


def storable(value: Any) -> Any:
    """Settings as plain data."""
    if isinstance(value, Mapping):
        return {key: storable(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return [storable(entry) for entry in value]
    is_plain = value is None or isinstance(value, str | int | float) or hasattr(value, "item")
    return value if is_plain else GIVEN


def held(group: str, values: Mapping[str, Any]) -> Any:
    """The object among a group's settings, or its description; None if its option takes none."""
    if is_users(values):
        return values.get(INSTANCE)
    option, key = HOLDERS.get(group, ("", ""))
    return values.get(key) if values.get("name") == option else None


def given_again(group: str, stored: Mapping[str, Any], choice: Any) -> Mapping[str, Any]:
    """A group's stored settings, with the object that the folder could not hold."""
    if GIVEN not in str(held(group, stored)):
        return stored
    key = INSTANCE if INSTANCE in stored else HOLDERS[group][1]
    if not isinstance(choice, Mapping) or key not in choice:
        raise InputError(
            f"{group}: the run's {key} was a Python object, which a folder cannot hold. Pass the "
            f"same one again, as in fp.solve(resume=folder, {group}=...)"
            + (" or fp.load(folder, network=...)." if group == "network" else ".")
        )
    return {**stored, key: choice[key]}


def allowed_modules() -> list[str]:
    return os.environ.get("FIPINN_ALLOW", "").replace(",", " ").split()


def untrusted(value: Any) -> Iterator[str]:
    """The targets within stored settings that opening a folder may not call.

    That a module is imported vouches for its Flax modules only: `os` is imported too.
    """
    if isinstance(value, Mapping):
        if "_target_" in value and not _is_trusted(str(value["_target_"])):
            yield str(value["_target_"])
        value = list(value.values())
    for entry in value if isinstance(value, list) else ():
        yield from untrusted(entry)


def _is_trusted(target: str) -> bool:
    import flax.linen  # noqa: F401
    import optax  # noqa: F401  (which a stored transform most likely names)

    module, _, name = target.rpartition(".")
    if target in _built or module in allowed_modules():
        return True
    found = vars(sys.modules[module]).get(name) if module in sys.modules else None
    is_module = isinstance(found, type) and issubclass(
        found, _flax_modules("flax.linen", "flax.nnx")
    )
    return is_module or str(getattr(found, "__module__", "")).startswith(_HARMLESS)
