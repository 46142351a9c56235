"""The public names, signatures and flags of whichever pdmpjax is imported.

Run as a script against a release, it prints that release's snapshot, for `tests/fixtures`.
"""

import argparse
import enum
import importlib
import inspect
import json

PACKAGES = ["pdmpjax", *(f"pdmpjax.{name}" for name in ("models", "io", "stats", "plot", "cli"))]
# Of methods, clocks and estimators, the manual promises only the constructors.
SETTINGS = ("pdmpjax._methods", "pdmpjax._engine", "pdmpjax._gradients")


def arguments_of(function):
    """For each argument, its position if it has one, and its default if that is a plain value."""

    def described(position, argument):
        plain = isinstance(argument.default, bool | int | float | str | None)
        optional = argument.default is not argument.empty or argument.kind.name.startswith("VAR")
        default = repr(argument.default) if plain else "optional" if optional else "required"
        return default if argument.kind > argument.VAR_POSITIONAL else f"{position}: {default}"

    arguments = inspect.signature(function).parameters.values()
    return {argument.name: described(i, argument) for i, argument in enumerate(arguments)}


def members_of(name, cls):
    if issubclass(cls, enum.Enum):
        return {name: {member.name: str(member.value) for member in cls}}
    found = {name: {} if issubclass(cls, Exception) else arguments_of(cls)}
    if cls.__module__.startswith(SETTINGS):
        return found
    fields = list(getattr(cls, "__dataclass_fields__", ()))
    for member in (member for member in {*dir(cls), *fields} if not member.startswith("_")):
        value = None if member in fields else getattr(cls, member, None)
        found[f"{name}.{member}"] = arguments_of(value) if inspect.isfunction(value) else {}
    return found


def flags():
    parser = importlib.import_module("pdmpjax.cli._arguments").make_parser()
    (commands,) = (it for it in parser._actions if isinstance(it, argparse._SubParsersAction))
    return {
        f"command {name}": {
            flag: repr(action.default)
            for action in each._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, each in commands.choices.items()
    }


def public_interface():
    found = flags()
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, name = getattr(package, name), f"{package.__name__}.{name}"
            if inspect.isclass(value):
                found |= members_of(name, value)
            else:
                found[name] = arguments_of(value) if callable(value) else {}
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(public_interface().items())]
    print("{\n" + ",\n".join(lines) + "\n}")
