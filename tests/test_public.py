"""The public names, signatures and flags, which every later release keeps.

`python -m tests.test_public > tests/public.txt` records additions. A line may gain an optional keyword, but
nothing there may go.
"""

import dataclasses
import inspect
from pathlib import Path

import typer

import lfpt
from lfpt.cli import app

# The reference names these members alone.
PARTLY_PUBLIC = {"Panel": {"subjects", "times", "levels", "notes"}}
# Users do not call these classes.
RESULTS = {"Fit", "Fits", "JointFit", "Panel", "Sensitivity", "Simulation", "StudentLife", "Validation"}


def signature(function):
    bare = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]
    return str(inspect.Signature(bare))


def members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("lfpt")]
    names = {member for base in own for member in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for member in sorted(names & PARTLY_PUBLIC.get(kind.__name__, names)):
        if not member.startswith("_"):
            found = getattr(kind, member, None)
            yield f"{name}.{member}{signature(found) if inspect.isroutine(found) and callable(found) else ''}"


def names(module, prefix):
    for name in module.__all__:
        found, name = getattr(module, name), f"{prefix}.{name}"
        if inspect.ismodule(found):
            yield from names(found, name)
        elif not inspect.isclass(found):
            yield name + signature(found)
        elif issubclass(found, Exception):
            yield f"{name}: {found.__base__.__name__}"
        else:
            yield name + ("" if found.__name__ in RESULTS else signature(found))
            yield from members(name, found)


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        for each in command.params:
            default = "required" if each.required else f"= {each.default}"
            yield f"lfpt {name} {' '.join(each.opts + each.secondary_opts)} {default}"


def surface():
    return [*names(lfpt, "lfpt"), *flags()]


def test_the_public_surface_is_the_recorded_one():
    assert surface() == (Path(__file__).parent / "public.txt").read_text("utf-8").splitlines()


if __name__ == "__main__":
    print("\n".join(surface()))
