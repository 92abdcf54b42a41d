"""The errors and warnings that a program may want to catch by name."""


class InfeasibleError(RuntimeError):
    """No state meets the constraints. The message says what to try.

    Attributes
    ----------
    constraint : {"state", "input", None}
        What the least violating choice breaks most; None if every roll-out diverged.
    stage : int or None
        The stage at which it does.
    excess : float or None
        By how much: the violation rate above alpha for a `ParticleSelector`, the distance
        past the tightened bound for a `LinearSelector`.
    name : str or None
        The constraint as the problem lists it, such as ``"state_constraint[1]"``.

    Examples
    --------
    >>> selector = ssa.ParticleSelector(ssa.examples.stabilizing().problem, engine="numpy")
    >>> try:
    ...     selector.select(ssa.Particles([[4, -1]]), rng=0)  # deep in the obstacle
    ... except ssa.InfeasibleError as error:
    ...     print(error.name, error.stage)
    state_constraint 1
    """

    def __init__(
        self,
        message: str,
        constraint: str | None = None,
        stage: int | None = None,
        excess: float | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(message)
        self.constraint, self.stage, self.excess, self.name = constraint, stage, excess, name


class MeasurementError(ValueError):
    """The belief cannot explain the measurement. The belief passed in is unchanged.

    Examples
    --------
    >>> exact = ssa.KalmanFilter(F=1, G=1, H=1, noise_covariance=0, measurement_covariance=0)
    >>> try:
    ...     exact.update(ssa.Gaussian(0, 0), 1.0)
    ... except ssa.MeasurementError:
    ...     print("skipped")
    skipped
    """


class DivergenceError(ValueError):
    """A closed loop has reached infinity or NaN. To `calibrate`, that is one failed run."""


class EngineWarning(UserWarning):
    """A fast engine cannot run the model, or disagreed with it, and a slower one took over.

    Examples
    --------
    >>> import warnings
    >>> from dataclasses import replace
    >>> problem = replace(ssa.examples.stabilizing().problem, controller=lambda x: np.sort(x)[0])
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     ssa.ParticleSelector(problem, engine="compiled").prepare(ssa.Particles([[1, 1]]))
    >>> caught[0].category.__name__
    'EngineWarning'
    """


class GuaranteeWarning(UserWarning):
    """A choice is not `guaranteed`, for want of samples, of particles or of a search's `filter`.

    Examples
    --------
    >>> import warnings
    >>> problem = ssa.examples.stabilizing().problem
    >>> few = ssa.ParticleSelector(problem, alpha=0.1, samples=10, engine="numpy")
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     choice = few.select(ssa.Particles([[0, 0]]), rng=0)
    >>> caught[0].category.__name__
    'GuaranteeWarning'
    """


class DegeneracyWarning(UserWarning):
    """A particle filter's cloud has collapsed onto a few states, so it is not `trusted`.

    Examples
    --------
    >>> import warnings
    >>> scenario = ssa.examples.stabilizing()
    >>> cloud = ssa.Particles(scenario.prior.sample(400, rng=0))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     cloud = scenario.filter.update(cloud, 100.0, rng=1)  # a wild reading
    >>> caught[0].category.__name__
    'DegeneracyWarning'
    """


class RiskWarning(UserWarning):
    """The controller that `value_iteration` built exceeds epsilon somewhere in its region.

    Examples
    --------
    >>> import warnings
    >>> problem = ssa.examples.stabilizing().problem
    >>> coarse = {"region": ssa.Box([-10, -15], [10, 5]), "discount": 0.5, "states": 100}
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     controller = ssa.value_iteration(problem, **coarse, construction="paper")
    >>> caught[0].category.__name__
    'RiskWarning'
    """


class MonitorWarning(UserWarning):
    """The recent readings do not fit a filter's model, so its belief is not `trusted`.

    Examples
    --------
    >>> import warnings
    >>> variances = {"noise_covariance": 1, "measurement_covariance": 1}
    >>> kalman = ssa.KalmanFilter(F=1, G=1, H=1, **variances)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     belief = kalman.update(ssa.Gaussian(0, 1), 100.0)
    >>> caught[0].category.__name__
    'MonitorWarning'
    """
