"""Follow a log of inputs and readings, and ask what a selector would have done."""

from ssa.replaying.following import Replay, replay

__all__ = ["Replay", "replay"]
