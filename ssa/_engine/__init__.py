"""Run a step function many times: for each decision, each sample and each stage.

Nothing in here is needed to understand the method, and nothing in here knows of it.

A selector writes its prediction as a `Recipe`, lays out the decisions and samples as a `Batch`,
and hands both as a `Job` to a `Predictor`, which picks an engine and audits it.
"""

from ssa._engine.job import Batch, Job, Tally
from ssa._engine.predictor import Predictor, for_study
from ssa._engine.step import Recipe, Stage
from ssa._engine.threads import one_thread

__all__ = ["Batch", "Job", "Predictor", "Recipe", "Stage", "Tally", "for_study", "one_thread"]
