"""The warnings that engines give."""


class CollapseWarning(RuntimeWarning):
    """At most one particle explains an observation."""


class ConvergenceWarning(RuntimeWarning):
    """Expectation propagation or optimal transport stopped short of its fixed point."""
