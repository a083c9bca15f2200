"""The loop that every thread runs: it claims lanes, and gives them to a job's kernels a block at a time.

A thread takes a seat, whose slots hold the lanes at work. On each trip the kernels run in turn on those lanes.
A lane keeps its slot while its `going` is positive, and otherwise makes room for the next. After so many trips
the threads return, so that Python can see a Ctrl-C. The seats keep their lanes for the next launch.

The threads are PyTorch's own, and are kept safe across a fork.
"""

import ctypes
import functools
import os
import threading
from array import array
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch

from torchvol.engine.cpu import jit

_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_function_at = functools.lru_cache(1)(_Function)
_SOFT_PAUSE = 1

# Node evaluations below which waking a second thread costs more than it saves, and that fill a fifth of a second.
_WORK_FOR_A_THREAD = 400_000
_WORK_FOR_A_LAUNCH = 1_000_000_000
# A seat's words: its count of lanes, the run of lanes that it has claimed, and its slots.
_SEAT_WORDS = 24
_JOB = (
    "next_seat",
    "unfinished",
    "next_lane",
    "lanes",
    "run",
    "slots",
    "widest",
    "trips",
    "going",
    "seats",
    "first_seat",
    "memory",
    "scratch_words",
    "stages",
)
_MOST_WORDS_KEPT = 1 << 21

_FIELDS = "\n".join(
    f"  %{name}.at = getelementptr i64, ptr %job, i64 {word}\n"
    f"  %{name} = load {'ptr' if name in ('going', 'first_seat', 'memory') else 'i64'}, ptr %{name}.at"
    for word, name in enumerate(_JOB)
)
_SOURCE = f"""
declare i64 @llvm.smin.i64(i64, i64)

; Puts a lane after the first %count of %slot, and gives the new count: one more only if the lane goes on.
define internal i64 @keep(ptr %slot, i64 %count, i64 %lane, ptr %going, i64 %without_going) nounwind {{
  %at = getelementptr i64, ptr %slot, i64 %count
  store i64 %lane, ptr %at
  %is_plain = icmp eq ptr %going, null
  br i1 %is_plain, label %plain, label %ask
plain:
  %plain_count = add i64 %count, %without_going
  ret i64 %plain_count
ask:
  %flag.at = getelementptr double, ptr %going, i64 %lane
  %flag = load double, ptr %flag.at
  %goes = fcmp ogt double %flag, 0.0
  %one = zext i1 %goes to i64
  %more = add i64 %count, %one
  ret i64 %more
}}

define void @kernel(ptr %job) nounwind {{
entry:
{_FIELDS}
  %table = getelementptr i64, ptr %job, i64 {len(_JOB)}
  br label %take_seat
take_seat:
  %number = atomicrmw add ptr %next_seat.at, i64 1 monotonic
  %seat = getelementptr [{_SEAT_WORDS} x i64], ptr %first_seat, i64 %number
  %next.at = getelementptr i64, ptr %seat, i64 1
  %stop.at = getelementptr i64, ptr %seat, i64 2
  %slot = getelementptr i64, ptr %seat, i64 3
  %offset = mul i64 %number, %scratch_words
  %scratch = getelementptr i64, ptr %memory, i64 %offset
  %has_seat = icmp slt i64 %number, %seats
  br i1 %has_seat, label %trip, label %leave
trip:
  %made = phi i64 [0, %take_seat], [%made_now, %sifted]
  %has_time = icmp slt i64 %made, %trips
  br i1 %has_time, label %fill, label %pause
pause:
  store i64 1, ptr %unfinished.at
  br label %take_seat

fill:
  %active = load i64, ptr %seat
  %next = load i64, ptr %next.at
  %stop = load i64, ptr %stop.at
  %has_room = icmp slt i64 %active, %slots
  br i1 %has_room, label %find, label %filled
find:
  %has_claimed = icmp slt i64 %next, %stop
  br i1 %has_claimed, label %admit, label %claim
admit:
  %admitted = call i64 @keep(ptr %slot, i64 %active, i64 %next, ptr %going, i64 1)
  store i64 %admitted, ptr %seat
  %after = add i64 %next, 1
  store i64 %after, ptr %next.at
  br label %fill
claim:
  %first = atomicrmw add ptr %next_lane.at, i64 %run monotonic
  %end = add i64 %first, %run
  %last = call i64 @llvm.smin.i64(i64 %end, i64 %lanes)
  store i64 %first, ptr %next.at
  store i64 %last, ptr %stop.at
  %has_more = icmp slt i64 %first, %lanes
  br i1 %has_more, label %fill, label %drained
drained:
  %is_idle = icmp eq i64 %active, 0
  br i1 %is_idle, label %take_seat, label %filled
filled:
  %is_full = icmp eq i64 %active, %widest
  br i1 %is_full, label %work, label %pad
; Spare slots repeat a lane, so that every element of a vector is a real problem.
pad:
  %spare = phi i64 [%active, %filled], [%next_spare, %pad]
  %spare.at = getelementptr i64, ptr %slot, i64 %spare
  %before.at = getelementptr i64, ptr %spare.at, i64 -1
  %before = load i64, ptr %before.at
  store i64 %before, ptr %spare.at
  %next_spare = add i64 %spare, 1
  %has_spare = icmp slt i64 %next_spare, %widest
  br i1 %has_spare, label %pad, label %work

work:
  br label %stage
stage:
  %turn = phi i64 [0, %work], [%next_turn, %staged]
  %function.at = getelementptr [3 x i64], ptr %table, i64 %turn, i64 0
  %arguments.at = getelementptr [3 x i64], ptr %table, i64 %turn, i64 1
  %width.at = getelementptr [3 x i64], ptr %table, i64 %turn, i64 2
  %function = load ptr, ptr %function.at
  %arguments = load ptr, ptr %arguments.at
  %width = load i64, ptr %width.at
  br label %block
block:
  %done = phi i64 [0, %stage], [%done_now, %block]
  %block_lanes = getelementptr i64, ptr %slot, i64 %done
  call void %function(ptr %arguments, ptr %block_lanes, ptr %scratch)
  %done_now = add i64 %done, %width
  %has_block = icmp slt i64 %done_now, %active
  br i1 %has_block, label %block, label %staged
staged:
  %next_turn = add i64 %turn, 1
  %has_stage = icmp slt i64 %next_turn, %stages
  br i1 %has_stage, label %stage, label %sift

sift:
  %looked = phi i64 [0, %staged], [%looked_now, %sift]
  %kept = phi i64 [0, %staged], [%kept_now, %sift]
  %lane.at = getelementptr i64, ptr %slot, i64 %looked
  %lane = load i64, ptr %lane.at
  %kept_now = call i64 @keep(ptr %slot, i64 %kept, i64 %lane, ptr %going, i64 0)
  %looked_now = add i64 %looked, 1
  %has_lane = icmp slt i64 %looked_now, %active
  br i1 %has_lane, label %sift, label %sifted
sifted:
  store i64 %kept_now, ptr %seat
  %made_now = add i64 %made, 1
  br label %trip
leave:
  ret void
}}
"""


def run_on_threads(address: int, arguments: int, threads: int) -> None:
    """ctypes releases the GIL for the length of the call."""
    if threads == 1:
        _function_at(address)(arguments)
    # PyTorch's idle threads spin, so a second pool would fight them for cores.
    elif parallel := _openmp("GOMP_parallel", ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint):
        parallel(address, arguments, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(_Function(address), [arguments] * threads))


@functools.cache
def _openmp(name: str, *argument_types: type) -> Any:
    """A function of the OpenMP library that PyTorch uses, or None."""
    try:
        function = getattr(ctypes.CDLL(torch._C.__file__), name)
    except (OSError, AttributeError):
        return None
    function.argtypes = argument_types
    function.restype = None
    return function


def _release_threads() -> None:
    """A forked child inherits the team but not its threads, and would wait for them for ever."""
    if pause := _openmp("omp_pause_resource_all", ctypes.c_int):
        pause(_SOFT_PAUSE)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_release_threads)


class Stage(NamedTuple):
    """A block's kernel with its arguments.

    Attributes:
        width: The lanes in a block.
        scratch: The words of memory that a block needs.
        work: The node evaluations of one lane.
    """

    address: int
    arguments: array
    width: int
    scratch: int
    work: int


@functools.cache
def _driver() -> jit.MachineCode:
    # Freeing one large block raises glibc's thresholds, so that the outputs of each call reuse the
    # last call's pages and don't fault in new ones.
    np.empty(30 << 20, np.uint8)
    return jit.load_kernel(_SOURCE)


class _Memory(threading.local):
    """A thread's scratch memory, kept between calls unless it is large."""

    words = np.empty(0)
    address = 0

    def at_least(self, count: int) -> tuple[np.ndarray, int]:
        """An array, and the address of a cache line with that many words after it."""
        if count + 8 <= len(self.words):
            return self.words, self.address
        words = np.empty(count + 8)
        address = words.ctypes.data + -words.ctypes.data % 64
        if count <= _MOST_WORDS_KEPT:
            self.words = words
            self.address = address
        return words, address


_memory = _Memory()


def drive(stages: Sequence[Stage], lanes: int, threads: int, going: int = 0) -> None:
    """Run the stages on every lane: once, or for as long as the (lanes,) floats at the address `going` say."""
    widest = max([stage.width for stage in stages])
    # A kernel that takes its lanes one at a time gains nothing from a seat that holds more.
    slots = widest if stages[0].width > 1 else 1
    work = 1 + sum([stage.work for stage in stages])
    seats = max(1, min(threads, -(-lanes // slots), lanes * work * (8 if going else 1) // _WORK_FOR_A_THREAD))
    # Runs of lanes keep two threads from writing to one cache line.
    run = slots * max(1, min(16, lanes // (32 * slots * seats)))
    trips = max(1, _WORK_FOR_A_LAUNCH // (slots * work))
    scratch = max([stage.scratch for stage in stages])
    scratch += -scratch % 8
    seating = array("q", bytes(8 * _SEAT_WORDS * seats))
    _held, memory = _memory.at_least(seats * scratch)
    first_seat = seating.buffer_info()[0]
    job = array(
        "q", [0, 0, 0, lanes, run, slots, widest, trips, going, seats, first_seat, memory, scratch, len(stages)]
    )
    for stage in stages:
        job.extend((stage.address, stage.arguments.buffer_info()[0], stage.width))
    while True:
        run_on_threads(_driver().address, job.buffer_info()[0], seats)
        if not job[_JOB.index("unfinished")]:
            return
        job[_JOB.index("next_seat")] = 0
        job[_JOB.index("unfinished")] = 0
