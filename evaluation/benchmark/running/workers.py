"""A pool of worker processes for benchmark episodes, in which a crash or hang costs one episode.

Users' agents may crash the interpreter, hang, or start processes of their own. Each thread of the
parent therefore drives one subprocess, and exchanges pickled jobs and results with it over pipes.
If the subprocess dies, its job is recorded as failed and a new one starts. Jobs are spread over the
threads by seed, with work stealing at the end.
"""

import contextlib
import itertools
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict, deque
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Generic

from ddpc_gym import DDPCError, InputError
from evaluation.benchmark.running.jobs import Result, Runnable
from evaluation.benchmark.running.process import tune_process

# A worker runs this program, with the parent's `sys.path` as its arguments.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from evaluation.benchmark.running.workers import serve; serve()"
)
# The workers already fill the cores, so each gets a single BLAS thread.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Workers:
    """A worker process per calling thread, which is replaced after a death or for a new study."""

    def __init__(self) -> None:
        self._by_thread: dict[int, _Worker] = {}
        self._is_over = False

    def run(self, job: Runnable[Result]) -> Result:
        """Run a job in the calling thread's worker, and wait for the result."""
        worker = self._by_thread.get(threading.get_ident())
        if worker is None or worker.has_died or worker.study != job.study:
            if worker is not None:
                worker.end()
            worker = self._by_thread[threading.get_ident()] = _Worker(job.study)
        if self._is_over:
            worker.end()
        return worker.run(job)

    def end(self) -> None:
        """Kill all workers, and any that start later."""
        self._is_over = True
        for worker in list(self._by_thread.values()):
            worker.end()


class _JobQueues(Generic[Result]):
    """A work-stealing scheduler, with a queue of jobs per thread.

    Consecutive jobs of one seed go to one thread, so that its worker can reuse a model that several
    agents fit to the same data. When no seed is left, an idle thread steals from the longest queue.
    """

    def __init__(self, jobs: Iterator[Runnable[Result]]) -> None:
        self._by_seed = (group for _, group in itertools.groupby(jobs, lambda job: job.seed))
        self._queues: dict[int, deque[Runnable[Result]]] = defaultdict(deque)
        self._lock = threading.Lock()

    def next_job(self) -> Runnable[Result] | None:
        with self._lock:
            queue = self._queues[threading.get_ident()]
            if not queue:
                queue.extend(next(self._by_seed, ()))
            if queue:
                return queue.popleft()
            longest = max(self._queues.values(), key=len)
            return longest.pop() if longest else None


def on_this_machine(jobs: Iterator[Runnable[Result]], count: int) -> Generator[Result, None, None]:
    """Run the jobs in `count` worker processes, and yield the results as they finish."""
    workers, queues = Workers(), _JobQueues(jobs)
    pool = ThreadPoolExecutor(count, initializer=_block_sigint)

    def run_next() -> Result | None:
        job = queues.next_job()
        return None if job is None else workers.run(job)

    try:
        running = {pool.submit(run_next) for _ in range(2 * count)}
        while running:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            finished = [result for future in done if (result := future.result())]
            running |= {pool.submit(run_next) for _ in finished}
            yield from finished
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        workers.end()


class _Worker:
    """The parent's handle on one worker process.

    The worker leads a process group, so that any process that its agents start is killed with it.
    """

    def __init__(self, study: str) -> None:
        self.study = study
        self.has_died = self._is_ready = False
        self._process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,
        )
        self._reaper = threading.Thread(target=self._end_descendants, daemon=True)
        self._reaper.start()

    def run(self, job: Runnable[Result]) -> Result:
        """Send a job and wait for its result. If the worker dies, return the job's failure."""
        process, start = self._process, time.monotonic()
        assert process.stdin is not None and process.stdout is not None
        try:
            if not self._is_ready:
                self._is_ready, start = pickle.load(process.stdout), time.monotonic()
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            answer = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.end()
            if not self._is_ready:
                raise InputError(
                    "A worker process did not start. Check the installation."
                ) from None
            code = process.returncode
            how = signal.strsignal(-code) or "" if code < 0 else f"status {code}"
            return job.crashed(time.monotonic() - start, how)
        if isinstance(answer, DDPCError):
            raise answer
        return answer

    def end(self) -> None:
        self.has_died = True
        self._process.kill()
        self._reaper.join()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()

    def _end_descendants(self) -> None:
        self._process.wait()
        _end_group(self._process.pid)


def serve() -> None:
    """Run a worker's main loop: read jobs from standard input, and write results to the output.

    The first answer is `True`, which tells the parent that the worker is ready.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tune_process()
    threading.Thread(target=_end_with_parent, args=(os.getppid(),), daemon=True).start()
    # Move the pipes to private descriptors, so that what an agent reads or prints cannot mix in.
    jobs, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)
    # A forked child that held the pipe open would hide this worker's death from the parent.
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: os.dup2(nothing, answers.fileno()))
    answer: object = True
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            sys.stdout.flush()
            pickle.dump(answer, answers)
            answers.flush()
            try:
                answer = pickle.load(jobs).run()
            except DDPCError as error:
                answer = error
    _end_group(os.getpid())
    os._exit(0)


def _end_group(leader: int) -> None:
    if hasattr(os, "killpg"):
        with contextlib.suppress(OSError):  # the group is already empty
            os.killpg(leader, signal.SIGKILL)


def _block_sigint() -> None:
    """Block Ctrl-C in this thread. Its workers inherit that, so they are safe even at start-up."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])


def _end_with_parent(parent: int) -> None:
    """Kill this worker and its process group once the parent process has gone."""
    while os.getppid() == parent:
        time.sleep(0.5)
    _end_group(os.getpid())
    os._exit(1)
