"""Pick the fastest engine that gives the plain answer, run it, and audit what it returns."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from contextvars import ContextVar

from ssa._engine import arrays, audit, compiled, plain, threads
from ssa._engine.job import Engine, Job, Tally
from ssa._engine.kernels.cache import CAN_COMPILE
from ssa._engine.tracing import advice, bytecode
from ssa._support import checks, held_warnings
from ssa.errors import EngineWarning

_ENGINES: dict[str, Engine] = {"compiled": compiled.run, "numpy": arrays.run, "python": plain.run}
_FREE_TO_COMPILE = 450  # operations in a step: a compile of about three seconds, all told
_COMPILE_TIME = 12e6  # of one operation, as the number of times that NumPy could do it instead
_LOOP = 1000  # selections that we expect of a selector once it has been prepared
_MISTRACED = "its trace gave another answer than it did"
_selections: ContextVar[int | None] = ContextVar("selections", default=None)


@contextlib.contextmanager
def for_study(selections: int) -> Iterator[None]:
    """Within it, every selector counts on so many selections to repay a long compile."""
    token = _selections.set(selections)
    try:
        yield
    finally:
        _selections.reset(token)


class Predictor:
    """What a selector predicts with. `engine` and `reason` describe its last choice."""

    def __init__(self, engine: str) -> None:
        self.engine = self._requested = checks.choice("engine", engine, ("auto", *_ENGINES))
        self.reason, self._selections = "", 1
        self._announced: frozenset[str] = frozenset()

    def choose(self, job: Job, roll_outs: int) -> None:
        """Settle the engine for a selection that takes so many roll-outs like those of this job.

        The choice follows from sizes and never from a clock, so that results can be repeated.
        """
        if self._requested in ("python", "numpy"):
            self.engine, self.reason = self._requested, f"engine={self._requested!r} was requested"
            return
        reasons = _obstacles(job)
        selections = _selections.get() or self._selections
        if not reasons and self._requested == "auto" and not _repays(job, roll_outs, selections):
            reasons.append(
                f"a step of {job.operations:,} operations takes longer to compile than this "
                "work would repay; before a long loop of your own, call prepare"
            )
        self.engine = "numpy" if reasons else "compiled"
        self.reason = "; ".join(reasons) or (
            "every function was traced, and its trace gives the plain answer"
        )

    def _announce(self, job: Job) -> None:
        """Say why the compiled engine cannot run: once, and before the slow work."""
        if self.engine != "numpy" or self._requested == "numpy":
            return
        for message in _warnings(job, self._requested):
            if message not in self._announced:
                held_warnings.warn_now(EngineWarning(message))
                self._announced |= {message}

    def check(self, job: Job, roll_outs: int) -> None:
        """Choose the engine, and refuse a model that no engine can predict."""
        with audit.watched(job, brief=False):
            self.choose(job, roll_outs)
            self._announce(job)

    def count_on_a_loop(self) -> None:
        """From now on, a long compile has a whole loop to repay it."""
        self._selections = _LOOP

    def run(self, job: Job) -> Tally:
        """Do a job in the chosen engine, with no audit: for work that certifies nothing."""
        return _ENGINES[self.engine](job)

    def run_audited(self, job: Job, roll_outs: int) -> Tally:
        """Choose the engine, do the job, and audit its best decision."""
        return self.run_blocks(lambda _: job, 1, roll_outs)

    def run_blocks(self, block: Callable[[int], Job], count: int, roll_outs: int) -> Tally:
        """The same for a job that comes in `count` blocks of decisions, to be made one by one.

        ``block(index)`` must make the same job at every call.
        """
        first, traced, wrong = block(0), self._requested != "python", []
        due = audit.roll_outs_due(first, traced)
        try:
            # People count the plain engine's calls, so add only a few to them.
            with audit.watched(first, brief=not traced) if due else nullcontext():
                self.choose(first, roll_outs)
                self._announce(first)
                tally = self.run(first)  # alone, so that only one thread compiles
                if count > 1:
                    cores = threads.available() if self.engine == "compiled" else 1
                    later = threads.share(lambda i: self.run(block(1 + i)), count - 1, cores)
                    tally = Tally.joined([tally, *later])
            if due and traced:
                index, decision = divmod(tally.best(), first.batch.shape[0])
                wrong = audit.mistraced(block(index), decision, due)
        except BaseException:
            first.situation.binding.audits.clear()  # an audit that was cut short is still due
            raise
        if not wrong:
            return tally
        for name in wrong:
            first.situation.distrust(name, _MISTRACED)
        message = (
            f"the trace of {' and of '.join(wrong)} gave another answer than the function itself. "
            "This choice is made again, and from now on the function is called one state at a "
            "time, which is slower and right"
        )
        held_warnings.warn(EngineWarning(message))
        return self.run_blocks(block, count, roll_outs)


def _obstacles(job: Job) -> list[str]:
    """Why the job cannot be compiled, if it cannot."""
    functions = job.situation.functions
    found = [
        f"{name} is called one state at a time, because {functions[name].obstacle}"
        for name in job.black_boxes
    ]
    if not CAN_COMPILE:
        found.append("NUMBA_DISABLE_JIT has switched the compiler off")
    return found


def _warnings(job: Job, requested: str) -> list[str]:
    """One for each black box, but for those of which the audit or the tracer has warned."""
    obstacles = {name: job.situation.functions[name].obstacle for name in job.black_boxes}
    found = [
        f"{name} cannot be compiled, because {obstacle}. It is called one state at a time, which "
        f"may be hundreds of times slower. {advice.remedy(obstacle)}; or pass engine='numpy' to "
        "accept that"
        for name, obstacle in obstacles.items()
        if obstacle != _MISTRACED and not obstacle.startswith(bytecode.UNKNOWN_PYTHON)
    ]
    if requested == "compiled" and not CAN_COMPILE:
        found.append("NUMBA_DISABLE_JIT has switched the compiler off, so the model runs in NumPy")
    return found


def _repays(job: Job, roll_outs: int, selections: int) -> bool:
    """Whether the part of the compile that is not free is under three times NumPy's time."""
    size = job.operations
    in_numpy = selections * job.batch.shape[1] * (roll_outs + 1_000) * size
    slowing = 1 + size / 10_000  # each operation takes longer to compile in a large model
    return _COMPILE_TIME * slowing * (size - _FREE_TO_COMPILE) <= 3 * in_numpy
