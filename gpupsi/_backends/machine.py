"""The interface of a machine, which runs routines. It knows no model."""

from abc import abstractmethod

from gpupsi._backends.base import Buffer, Memory
from gpupsi._events.stream import Stream
from gpupsi._routines.routine import FIRST_ALARM, Routine
from gpupsi._stop import Stop


class Alarmed(Exception):
    """An item's outcome was an alarm. The work in hand is void."""

    def __init__(self, outcome: int) -> None:
        super().__init__(outcome)
        self.number = outcome - FIRST_ALARM


class Machine(Memory):
    name: str
    granule: int  # fewer items than this take as long
    values: int = 2**19  # that an array of items should hold at most
    stop: Stop

    def prepare(self, *routines: Routine) -> None:
        """Compile those that will be needed, side by side."""

    @abstractmethod
    def run(
        self,
        routine: Routine,
        items: Buffer,
        stream: Stream,
        only: int = -1,
        numbered: int = -1,
        **arguments: float,
    ) -> None:
        """Take each column of `items` to its end; with `only`, those that are not 0 in that row. With
        `numbered`, that row has each one's place in the stream. Raises Alarmed."""
