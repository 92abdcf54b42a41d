"""All that `ssa_book` may import of the engine: enough to run a job, and to print its trace."""

from ssa._engine import Job, Predictor, Tally
from ssa._engine.tracing.bytecode import PYTHONS
from ssa._engine.tracing.program import TEMPLATES, Call, Program

__all__ = ["PYTHONS", "TEMPLATES", "Call", "Job", "Predictor", "Program", "Tally"]
