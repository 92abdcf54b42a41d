"""Find hidden memory and hidden randomness: one input, two answers, beyond a solver's tolerance."""

import contextlib
import os
import pickle
import random
import sys
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np

from ssa._engine.tracing.library import is_library
from ssa._support.checks import Array

_ROUNDS = 3  # the fewest that can show two steps in one direction
_ROUNDS_IF_UNSTEADY = 32  # enough for a slow drift to show
_CALLS_IF_RANDOM = 8000  # these miss a chance of 1 in 1,000 once in 3,000 times
_RELATIVE, _ABSOLUTE = 2e-3, 1e-5  # how far a warm-started solver's answers may differ
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_FRESH = {"default_rng", "RandomState", "Random", "SystemRandom", "urandom"}  # may seed themselves


@contextlib.contextmanager
def watch(
    name: str,
    answer: Callable[..., Array],
    trials: list[tuple[Array, ...]],
    reach: Any,
    brief: bool,
) -> Iterator[None]:
    """Refuse the function before the work that this encloses, or after it, if that changed it.

    `reach` holds the function and its params. One that draws is called many more times. If
    `brief`, one that shows no sign of either is called only four times.
    """
    if all(np.array_equal(trial[0], trials[0][0]) for trial in trials):
        # A memory of the last input shows only if the input changes.
        trials = [*trials, tuple(x + 0.01 * (np.abs(x) + 0.1) for x in trials[0])]
    sources = _RandomSources(reach)
    before = sources.states()

    def draws() -> bool:
        return sources.makes_its_own or sources.states() != before

    def ask(*indices: int) -> Array:
        with np.errstate(all="ignore"):
            found = [answer(*trials[index]) for index in indices]
        return np.array(np.broadcast_arrays(*found), float)  # a fault gives a single NaN

    def repeat(rounds: int) -> Array:
        """Shape (round, trial, 2, output). Each trial follows another one, and then itself."""
        order = np.tile(np.arange(len(trials)).repeat(2), rounds)
        return ask(*order).reshape(rounds, len(trials), 2, -1)

    first, other, again = ask(0, -1, 0)
    if not brief or draws() or not np.array_equal(first, again, equal_nan=True):
        answers = repeat(_ROUNDS)
        if draws() and not _differ(answers):
            answers = np.concatenate([answers, repeat(_CALLS_IF_RANDOM // (2 * len(trials)))])
        elif (answers != answers[:1, :, :1]).any() and not _differ(answers):
            answers = np.concatenate([answers, repeat(_ROUNDS_IF_UNSTEADY)])
        if _differ(answers):
            raise _refusal(name, draws())
    yield
    # The other answer lends its scale, in case the first is near zero.
    both = np.array(np.broadcast_arrays(first, other, ask(0)[0], other))
    if _differ(both.reshape(2, 2, 1, -1)):
        raise _refusal(name, draws())


def _refusal(name: str, draws: bool) -> ValueError:
    memory = (
        "keep what a controller remembers in Problem(memory=...), as controller(x, memory) "
        "-> (u, next_memory), and any other memory in the state"
    )
    noise = "put random numbers in the noise w"
    cause, first, second = ("randomness", noise, memory) if draws else ("memory", memory, noise)
    return ValueError(
        f"{name} gave two answers for the same input, so it seems to have hidden {cause} and "
        f"cannot be predicted. To mend it, {first}; {second}"
    )


class _RandomSources(cloudpickle.Pickler):
    """The generators that a function may draw from. Pickling it, to nowhere, meets all it holds."""

    def __init__(self, function: Any) -> None:
        self.generators: list[Any] = []
        self.makes_its_own = False
        # If some part cannot be pickled, the generators that were met by then must do.
        with open(os.devnull, "wb") as nowhere, contextlib.suppress(Exception):
            super().__init__(nowhere)
            self.dump(function)

    def reducer_override(self, value: Any) -> Any:
        self._note(value)
        if isinstance(value, FunctionType | type) and not is_library(value):
            # What can be imported is pickled by name alone, so look into it and its module.
            module = getattr(sys.modules.get(value.__module__), "__dict__", {})
            self._note(*vars(value).values(), *getattr(value, "__defaults__", None) or ())
            self._note(*(each for each in module.values() if type(each) in _GENERATORS))
        return super().reducer_override(value)

    def _note(self, *values: Any) -> None:
        for value in values:
            if type(value) in _GENERATORS:
                self.generators.append(value)
            elif type(value) is FunctionType and not is_library(value):
                self.makes_its_own |= not _FRESH.isdisjoint(value.__code__.co_names)

    def states(self) -> bytes:
        shared = random.getstate(), np.random.get_state()  # noqa: NPY002
        return pickle.dumps([self.generators, shared])


def _differ(answers: Array) -> bool:
    finite = np.isfinite(answers)
    values = np.where(finite, answers, 0)
    change, scale = np.abs(values - values[:1, :, :1]), np.abs(values).max()
    if (finite != finite[:1, :, :1]).any() or change.max() > _RELATIVE * scale + _ABSOLUTE:
        return True
    # A solver's error stays small. A slow integrator moves the same way in every round.
    steps = np.diff(values, axis=0)
    steady = (steps * np.sign(steps[0]) > 0.5 * np.abs(steps[0]) + 1e-13 * scale).all(axis=0)
    return len(answers) > _ROUNDS and bool(steady.any())
