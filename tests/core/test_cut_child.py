"""Whole-graph cuts in a child process, and what keeps PyMaxflow from ending ours."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from napari_teamseg._base import memory
from napari_teamseg._base.errors import TooLargeError
from napari_teamseg._base.progress import Progress
from napari_teamseg._core import cut
from napari_teamseg._core.cut import child
from napari_teamseg._core.paper import graph_cut

RNG = np.random.default_rng(0)
CODES = RNG.integers(0, 16, (2, 40, 50), dtype=np.uint16)
COSTS = RNG.random((16, 3), dtype=np.float32)
WEIGHTS = (0.05, 0.1, 0.15)

SCRIPT = """
import numpy as np
from napari_teamseg._core import cut
print("top level")
codes = np.zeros((1, 400, 400), np.uint16)
codes[:, :100] = 1
labels = cut.whole_graph(codes, 1 - np.eye(2, dtype=np.float32), (1, 1, 1))
print(np.array_equal(labels, codes + 1), codes.size > cut.MAIN_THREAD_GRID)
"""


@pytest.fixture
def children(monkeypatch):
    """Sends every whole-graph cut to a child process, and lists those."""
    started = []

    class Recorded(subprocess.Popen):
        def __init__(self, *args, **options):
            super().__init__(*args, **options)
            started.append(self)

    monkeypatch.setattr(cut, "MAIN_THREAD_GRID", 0)
    monkeypatch.setattr(child.subprocess, "Popen", Recorded)
    return started


@pytest.mark.parametrize("moves", ["swap", "expansion"])
def test_the_child_gives_the_labels_of_this_process(moves, request):
    valid = CODES > 1
    expected = cut.whole_graph(CODES, COSTS, WEIGHTS, moves=moves, valid=valid)
    children, seen = request.getfixturevalue("children"), []
    progress = Progress(seen.append)
    found = cut.whole_graph(CODES, COSTS, WEIGHTS, moves=moves, valid=valid, progress=progress)
    np.testing.assert_array_equal(found, expected)
    assert [process.returncode for process in children] == [0]
    assert seen == sorted(seen)
    assert seen[-1] == 1


def test_a_worker_thread_leaves_even_a_small_cut_to_a_child(children, monkeypatch):
    monkeypatch.setattr(cut, "MAIN_THREAD_GRID", CODES.size)
    expected = cut.whole_graph(CODES, COSTS, WEIGHTS)
    assert not children
    with ThreadPoolExecutor(1) as pool:
        found = pool.submit(cut.whole_graph, CODES, COSTS, WEIGHTS).result()
    assert len(children) == 1
    np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["script", "console"])
def test_no_main_guard_is_needed(way, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    arguments, typed = (["script.py"], "") if way == "script" else (["-i"], SCRIPT)
    done = subprocess.run(
        [sys.executable, *arguments], input=typed, cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == ["top level", "True True"], done.stderr


def test_progress_moves_during_one_long_move(children, tmp_path, monkeypatch):
    silent = (
        f"import sys, time; sys.stdin.buffer.read(); print({graph_cut.PROGRESS.decode()!r}, 0.5)"
    )
    (tmp_path / "silent.py").write_text(f"{silent}; sys.stdout.flush(); time.sleep(600)")
    monkeypatch.setattr(graph_cut, "__file__", str(tmp_path / "silent.py"))
    seen = []

    def watch(fraction):
        seen.extend([fraction] if fraction else [])
        if len(seen) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cut.whole_graph(np.tile(CODES, (1, 10, 10)), COSTS, WEIGHTS, progress=Progress(watch))
    assert seen[0] < seen[1] < seen[2] < seen[3] < 0.5


def test_cancelling_ends_the_child(children):
    def cancel(_):
        raise KeyboardInterrupt

    large = np.tile(CODES, (1, 10, 10))  # more than a pipe holds, so sending is under way
    with pytest.raises(KeyboardInterrupt):
        cut.whole_graph(large, COSTS, WEIGHTS, progress=Progress(cancel))
    assert children[0].poll() not in (None, 0)


@pytest.mark.parametrize(
    ("source", "error", "message"),
    [
        ("import os; os._exit(1)", TooLargeError, "ran out of memory"),  # as PyMaxflow does
        ("raise MemoryError", TooLargeError, "ran out of memory"),
        ("import absent_module", ChildProcessError, "absent_module"),
        (f"print({graph_cut.LABELS.decode()!r}); print('short')", ChildProcessError, "status 0"),
    ],
)
def test_a_child_that_fails_is_an_error(source, error, message, children, tmp_path, monkeypatch):
    (tmp_path / "failing.py").write_text(source)
    monkeypatch.setattr(graph_cut, "__file__", str(tmp_path / "failing.py"))
    with pytest.raises(error, match=message):
        cut.whole_graph(np.tile(CODES, (1, 5, 5)), COSTS, WEIGHTS)


def test_a_graph_too_large_is_refused_before_it_is_built(children, monkeypatch):
    huge = np.broadcast_to(np.uint16(0), (1, 30_000, 30_000))
    monkeypatch.setattr(memory, "available_memory", lambda: 8 * 10**9)
    with pytest.raises(TooLargeError, match=r"900,000,000 pixels needs .* 8\.0 GB are free.*crop"):
        cut.whole_graph(huge, COSTS, WEIGHTS)
    monkeypatch.setattr(memory, "available_memory", lambda: 10**13)
    with pytest.raises(TooLargeError, match="more edges"):
        cut.whole_graph(huge, COSTS, WEIGHTS)
    assert not children


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_a_graph_that_cannot_be_allocated_raises_rather_than_exits():
    source = """
import resource, numpy as np, psutil
from napari_teamseg._core.paper import graph_cut
extra = np.zeros(4_000_000)
room = psutil.Process().memory_info().vms + 100_000_000
resource.setrlimit(resource.RLIMIT_AS, (room, room))
try:
    graph_cut.sink_side(extra, 8_000_000, [])
except MemoryError:
    print("alive")
"""
    done = subprocess.run([sys.executable, "-c", source], capture_output=True, text=True)
    assert done.stdout.strip() == "alive", done.stderr
