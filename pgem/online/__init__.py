"""Online EM, Algorithm 2 of the paper: `init`, `update` for each batch, and `finalize`.

Read in this order:

1. Online EM: `state`, `algorithm` and `m_step`; then `updates` and `estimate`, its public calls.
2. `passes`, which runs it over shuffled rows in memory.
3. `stream`, which reads `batches` by `prefetching` and chooses a way by its `options`:
   - `feeding` gives them to online EM;
   - `exact` takes Newton's steps by `rereading` them, from a `sample`, with `sums`, `from_sums`
     and, for r, `dispersion`;
   - `wide` does without a matrix.
4. `storage` and `saved_schema`: checkpoints.
"""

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
