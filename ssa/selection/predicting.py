"""What every selector that rolls out samples has: an engine, and a reason for its choice."""

import contextlib
import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ssa._engine import Job, Predictor
from ssa._engine.compiled import kernel_source
from ssa._support.assignment import Guarded
from ssa._support.checks import Seed
from ssa.beliefs import Gaussian, Particles
from ssa.errors import InfeasibleError
from ssa.problem import Problem, ProblemLike, as_problem
from ssa.selection.explanation import Explanation
from ssa.selection.result import Selection
from ssa.selection.sampled_explanation import Samples, explained
from ssa.selection.situation import Situation

_NEW_SAMPLES = (
    "The risks are shares of new samples, not of those that the choice was tested on. So one may "
    "lie above the share that the test accepted."
)


class PredictingSelector(Guarded, ABC):
    def __init__(self, problem: Problem | ProblemLike, engine: str) -> None:
        self._problem, self._predictor = as_problem(problem), Predictor(engine)

    @property
    def problem(self) -> Problem:
        """The problem that this selector solves."""
        return self._problem

    @property
    def engine(self) -> str:
        """The engine that runs; "auto" while that waits on the first belief or `params`."""
        return self._examined().engine

    @property
    def engine_reason(self) -> str:
        """Why that engine runs."""
        waiting = "the model is examined at the first prepare, select or evaluate"
        return self._examined().reason or waiting

    def prepare(
        self, belief: Particles | Gaussian, *, time: int | None = None, params: Any = None
    ) -> None:
        """Check and compile the model now, so that the first `select` is as quick as the rest.

        With ``engine="auto"`` it also compiles a large model that one selection would not repay.

        Examples
        --------
        >>> scenario = ssa.examples.converter()
        >>> selector = ssa.SearchSelector(scenario.problem, engine="numpy")
        >>> selector.prepare(scenario.prior)
        >>> print(selector.problem.horizon, selector.engine, selector.engine_reason, sep=", ")
        8, numpy, engine='numpy' was requested
        """
        previous = self._first_memory()
        self._predictor.count_on_a_loop()
        self._predictor.check(*self._small_job(self._situation(belief, time, params, previous)))
        if self._predictor.engine == "compiled":
            with contextlib.suppress(InfeasibleError):
                self.select(belief, rng=0, time=time, params=params, previous=previous)

    def explain(
        self,
        belief: Particles | Gaussian,
        *,
        rng: Seed,
        time: int | None = None,
        params: Any = None,
        previous: Selection | None = None,
    ) -> Explanation:
        """What `select` chooses for these arguments, beside the mean, and why.

        The risks are shares of samples, which are the same for the two. Where `select` raises
        `InfeasibleError`, so does this.

        Examples
        --------
        >>> scenario = ssa.examples.converter()
        >>> selector = ssa.SearchSelector(scenario.problem, engine="numpy")
        >>> why = selector.explain(scenario.prior, rng=0)
        >>> print(why.choice.risk["state_constraint"].max() < 0.1)
        True
        """
        situation = self._situation(belief, time, params, previous)
        rng = situation.generator(rng)
        same_draws = copy.deepcopy(rng)
        choice = self.select(belief, rng=rng, time=time, params=params, previous=previous)
        with np.errstate(all="ignore"):
            found = explained(situation, choice, *self._predictions(situation, choice, same_draws))
        return found if self._explains_own_samples else replace(found, remark=_NEW_SAMPLES)

    @property
    def _explains_own_samples(self) -> bool:
        """Whether `_predictions` draws the very samples that the choice was tested on."""
        return True

    def kernel_source(
        self, belief: Particles | Gaussian, *, time: int | None = None, params: Any = None
    ) -> str:
        """The Python source that the compiled engine makes of this model.

        :meta private:
        """
        job, _ = self._small_job(self._situation(belief, time, params, self._first_memory()))
        if black_boxes := job.black_boxes:
            raise ValueError(f"no kernel can be made: {', '.join(black_boxes)} is a black box")
        return kernel_source(job)

    @abstractmethod
    def select(
        self,
        belief: Particles | Gaussian,
        *,
        rng: Seed,
        time: int | None = None,
        params: Any = None,
        previous: Selection | None = None,
    ) -> Selection: ...

    @abstractmethod
    def _small_job(self, situation: Situation) -> tuple[Job, int]:
        """A job like a selection's but tiny, and about how many roll-outs a selection takes."""

    @abstractmethod
    def _predictions(
        self, situation: Situation, choice: Selection, rng: np.random.Generator
    ) -> list[Samples]:
        """The predictions for the choice and for the mean. `rng` is as `select` found it."""

    def _situation(
        self,
        belief: Particles | Gaussian,
        time: int | None,
        params: Any,
        previous: Selection | None,
    ) -> Situation:
        return Situation(self._problem.model, belief, time, params, previous)

    def _first_memory(self) -> Selection:
        """A stand-in for `previous`, of which only the memory is read."""
        memory = self._problem.model.first_memory
        return Selection(memory, memory, memory=memory)

    def _examined(self) -> Predictor:
        if self._predictor.reason:
            return self._predictor
        # No belief has shown the state's size yet; most often it is the noise's.
        guess = Gaussian(np.zeros(self._problem.model.noise.dimension), 1.0)
        predictor = copy.copy(self._predictor)
        with contextlib.suppress(Exception):
            predictor.choose(*self._small_job(self._situation(guess, 0, None, None)))
        return predictor
