"""Finds the variables of enclosing scopes that are settings of a user's function.

A variable that the function changes is taken for a log or a cache. It differs once the function has
run, and must not keep a checkpoint from resuming.
"""

import dis
import functools
import inspect
import sys
import types
from collections.abc import Iterator, Sequence
from numbers import Number
from typing import Any

import numpy as np

CONSTANTS = (Number, str, bytes, np.generic, type(None))
_MUTATORS = ("append", "extend", "pop", "setdefault", "update")
_ASSIGNMENTS = ("STORE_GLOBAL", "STORE_DEREF")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_CHANGES_OF_PARTS = ("STORE_SUBSCR", "STORE_SLICE", "STORE_ATTR", "DELETE_SUBSCR")


def is_setting(value: Any) -> bool:
    """Lists, dictionaries and other objects may hold a log or a cache instead."""
    return isinstance(value, (*CONSTANTS, tuple, np.ndarray)) or hasattr(value, "get_params")


def _matters(function: types.FunctionType, value: Any, tables_matter: bool) -> bool:
    is_helper = getattr(value, "__globals__", None) is function.__globals__
    is_table = isinstance(value, dict | list | functools.partial) and tables_matter
    return is_setting(value) or is_table or (is_helper and value is not function)


def _closure(function: types.FunctionType) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells}


def whole_variables(function: types.FunctionType) -> dict[str, Any]:
    """Those that its own body reads. Checkpoints hold a digest of this, so the rule cannot change."""
    steps = list(dis.get_instructions(function))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    assigned = {step.argval for step in steps if step.opname in _ASSIGNMENTS}
    scope = {name: function.__globals__.get(name) for name in read} | _closure(function)
    keeps_log = any(step.opname == "STORE_SUBSCR" or step.argval in _MUTATORS for step in steps)
    return {
        name: own
        for name, own in scope.items()
        if name not in assigned and _matters(function, own, tables_matter=not keeps_log)
    }


def parts_of_variables(function: types.FunctionType) -> dict[str, Any]:
    """Such as ``args.k`` and ``options["k"]``, also in comprehensions and inner functions."""
    scopes = {"LOAD_GLOBAL": function.__globals__, "LOAD_DEREF": _closure(function)}
    found, changed = {}, set()
    for steps in _bodies(function.__code__):
        changed |= {step.argval for step in steps if step.opname in _ASSIGNMENTS}
        # The target of a change starts at the same place in the source as its variable.
        targets = {_start(step) for step in steps if _changes_a_part(step)}
        for index, step in enumerate(steps):
            if step.opname not in scopes or step.argval not in scopes[step.opname]:
                continue
            if (value := scopes[step.opname][step.argval]) is sys:  # It holds the process's state.
                continue
            path, value = _follow(step.argval, value, steps[index + 1 :])
            if _start(step) in targets:
                changed.add(path)
            elif _matters(function, value, tables_matter=True):
                found[path] = value
    return {
        path: value
        for path, value in found.items()
        if not any(_overlap(path, other) for other in changed)
    }


def _bodies(code: types.CodeType) -> Iterator[list[dis.Instruction]]:
    yield [
        step for step in dis.get_instructions(code) if step.opname not in ("EXTENDED_ARG", "COPY")
    ]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _bodies(constant)


def _start(step: dis.Instruction) -> Any:
    return step.positions and (step.positions.lineno, step.positions.col_offset)


def _changes_a_part(step: dis.Instruction) -> bool:
    is_mutator = step.opname in _ATTRIBUTES and step.argval in _MUTATORS
    return is_mutator or step.opname in _CHANGES_OF_PARTS


def _follow(path: str, value: Any, steps: Sequence[dis.Instruction]) -> tuple[str, Any]:
    """Take the attributes and constant keys that ``steps`` begin with."""
    while len(steps) > 1:
        key, then = steps[0].argval, steps[1]
        if steps[0].opname in (*_ATTRIBUTES, "STORE_ATTR") and _has_no_methods(value):
            # A module may load a name on first use. A property's result may vary.
            read: Any = getattr if isinstance(value, types.ModuleType) else inspect.getattr_static
            value, steps = read(value, key, object()), steps[1:]
        elif steps[0].opname in ("LOAD_CONST", "LOAD_SMALL_INT") and _has_entry(value, key, then):
            value, steps = value[key], steps[2:]
        else:
            break
        path += f".{key}"
    return path, value


def _has_no_methods(value: Any) -> bool:
    """A method such as ``fit`` may leave its results in attributes."""
    members = inspect.getmembers_static(value if isinstance(value, type) else type(value))
    return not any(inspect.isroutine(member) for name, member in members if name[0] != "_")


def _has_entry(value: Any, key: Any, then: dis.Instruction) -> bool:
    if then.opname != "BINARY_SUBSCR" and then.argrepr != "[]":
        return False
    if isinstance(value, list):
        return isinstance(key, int) and -len(value) <= key < len(value)
    return isinstance(value, dict) and key in value


def _overlap(path: str, other: str) -> bool:
    return f"{path}.".startswith(f"{other}.") or f"{other}.".startswith(f"{path}.")
