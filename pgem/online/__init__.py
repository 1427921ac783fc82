"""Online EM, Algorithm 2 of the paper: `init`, `update` for each batch, and `finalize`."""

from pgem.online.batches import BatchError
from pgem.online.estimate import finalize
from pgem.online.state import OnlineState, PassState, PowerSchedule
from pgem.online.storage import load, save
from pgem.online.updates import init, update

__all__ = [
    "BatchError",
    "OnlineState",
    "PassState",
    "PowerSchedule",
    "finalize",
    "init",
    "load",
    "save",
    "update",
]
