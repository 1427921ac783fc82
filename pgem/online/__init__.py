"""Online EM, Algorithm 2 of the paper: `init`, `update` for each batch, and `finalize`."""

from pgem.online.algorithm import init, update
from pgem.online.estimate import finalize
from pgem.online.state import OnlineState, PowerSchedule
from pgem.online.storage import load, save
from pgem.online.stream import BatchError

__all__ = [
    "BatchError",
    "OnlineState",
    "PowerSchedule",
    "finalize",
    "init",
    "load",
    "save",
    "update",
]
