"""State selection: choose the state that an existing controller is fed, so that constraints hold.

After Ramadan, Bitmead and Huang, "State estimation for control: an approach for output-feedback
stochastic MPC". The names in ``__all__`` are the public interface.
"""

from ssa import algorithm, examples, protocols, rivals
from ssa.beliefs import Gaussian, Particles
from ssa.bounds import failure_bound, largest_alpha, sample_size
from ssa.continuous import discretize
from ssa.errors import (
    DegeneracyWarning,
    EngineWarning,
    GuaranteeWarning,
    InfeasibleError,
    MeasurementError,
    MonitorWarning,
    RiskWarning,
)
from ssa.filters import KalmanFilter, ParticleFilter, UnscentedFilter
from ssa.grid_control import GridController, RiskCheck, value_iteration
from ssa.linear import LinearProblem, LinearSelector
from ssa.problem import Chance, Problem
from ssa.replaying import Replay, replay
from ssa.selection import (
    Evaluation,
    Explanation,
    MeanSelector,
    ParticleSelector,
    Prediction,
    RollOuts,
    SearchSelector,
    Selection,
)
from ssa.sets import Ball, Box, Polyhedron, Set
from ssa.simulation import Run, Scenario, simulate
from ssa.study import Calibration, Comparison, Estimate, Study, calibrate, compare, monte_carlo

__version__ = "0.7.0"

__all__ = [
    "Ball",
    "Box",
    "Calibration",
    "Chance",
    "Comparison",
    "DegeneracyWarning",
    "EngineWarning",
    "Estimate",
    "Evaluation",
    "Explanation",
    "Gaussian",
    "GridController",
    "GuaranteeWarning",
    "InfeasibleError",
    "KalmanFilter",
    "LinearProblem",
    "LinearSelector",
    "MeanSelector",
    "MeasurementError",
    "MonitorWarning",
    "ParticleFilter",
    "ParticleSelector",
    "Particles",
    "Polyhedron",
    "Prediction",
    "Problem",
    "Replay",
    "RiskCheck",
    "RiskWarning",
    "RollOuts",
    "Run",
    "Scenario",
    "SearchSelector",
    "Selection",
    "Set",
    "Study",
    "UnscentedFilter",
    "algorithm",
    "calibrate",
    "compare",
    "discretize",
    "examples",
    "failure_bound",
    "largest_alpha",
    "monte_carlo",
    "protocols",
    "replay",
    "rivals",
    "sample_size",
    "simulate",
    "value_iteration",
]
