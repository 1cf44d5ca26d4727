"""Checks of scalar arguments, each naming the argument and what it should be."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def check_budget(name: str, value: Any) -> int:
    """A count so large that it may be written like 2e9."""
    is_whole_float = isinstance(value, float) and value.is_integer()
    return check_count(name, int(value) if is_whole_float else value)


def check_number(name: str, value: Any, minimum: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value}")
    if float(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}, got {value}")
    return float(value)


def check_probability(name: str, value: Any) -> float:
    if not 0 < check_number(name, value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def check_seed(random_state: Any) -> int:
    """Turn any form of ``random_state`` into one integer that repeats the run."""
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**32))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**32, dtype=np.int64))
    if isinstance(random_state, str) and random_state.isdecimal() and int(random_state) >= 2**64:
        return int(random_state)  # As `annotate` stores it.
    return check_count("random_state", random_state, minimum=0)


def check_result(result: Any, kind: type, maker: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(
            f"This takes the {kind.__name__} that {maker} returns, got {type(result).__name__}"
        )
