"""Routines as CUDA kernels."""

import numpy as np

from gpupsi._backends.base import Buffer
from gpupsi._backends.cuda.memory import CardMemory
from gpupsi._backends.machine import Alarmed, Machine
from gpupsi._codegen.routines import cuda_kernel
from gpupsi._events.stream import Stream
from gpupsi._routines.routine import Routine
from gpupsi._stop import Stop

_RESIDENT = 256  # threads on a multiprocessor, whatever their registers
_DOUBLE_COST = 8  # instructions; most cards are slow at doubles


class CudaMachine(CardMemory, Machine):
    name = "cuda"

    def __init__(self, stop: Stop, device: int, queue_number: int) -> None:
        super().__init__(device, queue_number)
        self.stop, queue = stop, self._queue
        with queue.current():
            self.granule = queue.device.attributes["MultiProcessorCount"] * _RESIDENT
            self.values = min(queue.device.mem_info[0] // 128, 2**25)

    def run(
        self,
        routine: Routine,
        items: Buffer,
        stream: Stream,
        only: int = -1,
        numbered: int = -1,
        **arguments: float,
    ) -> None:
        kernel = cuda_kernel(routine)
        width, rows = items.shape[1], self.upload(kernel.rows)
        given = {
            "items": {"values": items, "width": width, "rows": rows, "only": only, "numbered": numbered},
            "stream": stream._asdict(),
            "numbers": self.upload(kernel.numbers(routine, arguments)),
            "stages": self.zeros((width,), np.uint8),
        }
        cost, is_running = _DOUBLE_COST * len(routine.operations) * max(width / self.granule, 1), True
        while is_running:
            self.stop.check()
            steps, status = min(max(int(self._queue.allowance / cost), 1), 2**20), self.zeros((2,), np.uint32)
            allowance = self._queue.allowance
            with self._queue.paced(steps * cost):
                self.launch_from(kernel.source, "run", width, given | {"steps": steps, "status": status})
            is_running, alarm = self.download(status).tolist()
            if not is_running:  # every item ended early, which says nothing of the card's speed
                self._queue.allowance = allowance
            if alarm:
                raise Alarmed(alarm)
