"""Search, then certify. This selector is ours, not the paper's.

The search plans the *inputs*, on `nominal` trajectories that a `regulator` tracks. `limits` turns
each constraint into a back-off, and `proposal` lowers the `objective` by a quadratic `program`.
`telling` then finds the *offsets* of the told state that give those inputs, and `policy` predicts
what they do under noise. `rounds` repeats this from a `start`, and `selector` runs the tests that
`budget` sizes.
"""

from ssa.selection.search.selector import SearchSelector

__all__ = ["SearchSelector"]
