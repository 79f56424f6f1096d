"""What is released keeps working: `public_interface.txt` may gain lines and arguments, but lose none.

As a script, this prints the present interface.
"""

import dataclasses
import inspect
from pathlib import Path

import lrot_sc as lr


def signature(function):
    found = inspect.signature(function)
    plain = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    return str(found.replace(parameters=plain, return_annotation=found.empty))


def describe(name, value):
    if inspect.ismodule(value):
        for member in sorted(value.__all__):
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif inspect.isfunction(value) or inspect.ismethod(value):
        yield name + signature(value)
    elif not inspect.isclass(value):
        yield name
        if value is lr.settings:
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
    elif issubclass(value, Warning):
        yield f"{name}: {value.__base__.__name__}"
    else:
        made_by_us = inspect.isabstract(value) or value in (
            lr.Coupling,
            lr.solvers.Solver,
            lr.couplings.LazyCoupling,
            lr.solvers.RegularizationPath,
            lr.analysis.Transform,
        )
        yield name + ("" if made_by_us else signature(value))
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        for member in sorted({*dir(value), *fields}):
            special = member in ("__getitem__", "__matmul__") or (member == "__call__" and member in vars(value))
            if special or not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(value, member, None))


def test_the_public_interface_is_the_pinned_one():
    assert list(describe("lr", lr)) == Path(__file__).with_name("public_interface.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*describe("lr", lr), sep="\n")
