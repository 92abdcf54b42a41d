"""Selectors: each takes a belief, and chooses the state that the controller is fed."""

from ssa.selection.explanation import Explanation, Prediction
from ssa.selection.mean import MeanSelector
from ssa.selection.particle import ParticleSelector
from ssa.selection.result import Evaluation, RollOuts, Selection
from ssa.selection.search import SearchSelector

__all__ = [
    "Evaluation",
    "Explanation",
    "MeanSelector",
    "ParticleSelector",
    "Prediction",
    "RollOuts",
    "SearchSelector",
    "Selection",
]
