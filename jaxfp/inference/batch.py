"""Many fits at once. Each runs in a thread, so that one is laid out while another is evaluated.

For an accelerator, or several devices, their evaluations are gathered into batches.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxfp.inference.loss import Evaluator
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import inherited_settings, quick_jit
from jaxfp.numerics.settings import float64
from jaxfp.transitions.protocol import Plan, loss_and_gradient

Result = TypeVar("Result")
Request = tuple[Any, Future[Any]]
_THREADS = 5  # on one CPU; more would only wait for Python's lock


@cache
def _sharded(devices: tuple[Any, ...]) -> Callable[..., Any]:
    split, mesh = PartitionSpec("series"), Mesh(np.array(devices), ("series",))
    each = jax.vmap(loss_and_gradient)
    return quick_jit(
        jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    )


class _BatchEvaluator(Evaluator):
    """Runs a batch when it is full, or when every thread is waiting."""

    alone = False

    def __init__(self, devices: tuple[Any, ...], width: int, threads: int) -> None:
        super().__init__()
        self.devices, self.width, self.threads = devices, width, threads
        # One CPU gains nothing by stacking, and shares the programs of a single fit.
        self.batched = len(devices) > 1 or devices[0].platform != "cpu"
        self.waiting: dict[Any, list[Request]] = {}
        self.lock = threading.Lock()

    def __call__(self, part: Plan, process: Process) -> tuple[Any, Any]:
        if not (self.batched and part.stacks):
            return part.value_and_gradient(process)
        leaves, structure = jax.tree.flatten((part, process))
        future: Future[Any] = Future()
        with self.lock:
            self.waiting.setdefault((structure, *map(np.shape, leaves)), []).append(
                (leaves, future)
            )
        self._run_ready()
        return future.result()

    def leave(self) -> None:
        with self.lock:
            self.threads -= 1
        self._run_ready()

    def _run_ready(self) -> None:
        with self.lock:
            sizes = {key: len(group) for key, group in self.waiting.items() if group}
            if not sizes or (
                max(sizes.values()) < self.width and sum(sizes.values()) < self.threads
            ):
                return
            key = max(sizes, key=sizes.__getitem__)
            group = self.waiting[key][: self.width]
            del self.waiting[key][: self.width]
        try:
            members = [group[k % len(group)][0] for k in range(self.width)]
            stacked = jax.tree.unflatten(key[0], map(np.stack, zip(*members, strict=True)))
            values, gradients = map(np.asarray, _sharded(self.devices)(*stacked))
            for k, (_, future) in enumerate(group):
                future.set_result((values[k], gradients[k]))
        except BaseException as error:  # or the other threads would wait for ever
            for _, future in group:
                future.set_exception(error)


def in_batches(
    jobs: Sequence[Callable[[Evaluator], Result]], tick: Callable[[], Any], together: bool
) -> list[Result]:
    """The results of the jobs, each run in float64. If not `together`, one after another."""
    settings, chosen = inherited_settings(), jax.default_device.value
    named = isinstance(chosen, str | None)  # a platform, or one device
    devices = tuple(jax.local_devices(backend=chosen)) if named else (chosen,)
    width = len(devices) * (2 if devices[0].platform == "cpu" else 32)
    most = 3 * width if width > 2 else min((os.cpu_count() or 1) + 1, _THREADS)
    threads = min(len(jobs), most if together else 1)
    evaluator, results = _BatchEvaluator(devices, width, threads), dict[int, Result]()
    queue, stop = SimpleQueue[int](), threading.Event()
    if jobs and not evaluator.batched:  # or every thread would compile the same programs
        with float64():
            results[0] = jobs[0](evaluator)
        tick()
    for index in range(len(results), len(jobs)):
        queue.put(index)

    def work() -> None:
        with settings(), float64():  # also for leaving, which may run the others' batch
            try:
                while not stop.is_set():
                    index = queue.get_nowait()
                    results[index] = jobs[index](evaluator)
                    tick()
            except Empty:
                pass
            finally:
                evaluator.leave()

    with ThreadPoolExecutor(max(threads, 1)) as pool:
        try:
            for worker in [pool.submit(work) for _ in range(threads)]:
                worker.result()
        finally:
            stop.set()
    return [results[index] for index in range(len(jobs))]
