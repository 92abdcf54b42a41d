"""Build a controller by value iteration, hold it as a table, and measure its risk."""

from ssa.grid_control.grid_controller import GridController
from ssa.grid_control.iteration import value_iteration
from ssa.grid_control.risk_check import RiskCheck

__all__ = ["GridController", "RiskCheck", "value_iteration"]
