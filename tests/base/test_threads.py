"""Work on several threads: its order, its progress and its end."""

import threading

import pytest

from napari_teamseg._base import threads
from napari_teamseg._base.progress import Progress

PATIENCE = 60  # seconds; reached only if the test is failing


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")


def test_items_run_side_by_side_and_come_back_in_order():
    together = threading.Barrier(3, timeout=PATIENCE)

    def square(item):
        together.wait()
        return item**2

    assert threads.parallel_map(square, range(9)) == [item**2 for item in range(9)]
    assert threads.parallel_map(square, []) == []


def test_nested_and_single_work_stays_on_its_thread():
    def elsewhere(_):
        return set(threads.parallel_map(lambda _: threading.get_ident(), range(4))) - {
            threading.get_ident()
        }

    assert threads.parallel_map(elsewhere, range(3)) == [set()] * 3
    with threads.single_threaded():
        assert not elsewhere(None)
    assert elsewhere(None)


def test_progress_comes_from_the_calling_thread_even_while_nothing_finishes():
    reported, seen = threading.Event(), []

    def report(fraction):
        seen.append((threading.get_ident(), fraction))
        reported.set()

    assert all(threads.parallel_map(lambda _: reported.wait(PATIENCE), range(6), Progress(report)))
    callers, fractions = zip(*seen, strict=True)
    assert set(callers) == {threading.get_ident()}
    assert list(fractions) == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)


@pytest.mark.parametrize("culprit", ["progress", "item"])
def test_an_exception_drops_the_rest_and_leaves_nothing_running(culprit):
    started, ended = [], []

    def work(item):
        if culprit == "item" and item == 2:
            raise KeyError
        started.append(item)
        threading.Event().wait(0.01)
        ended.append(item)

    def report(_):
        if culprit == "progress":
            raise KeyError

    with pytest.raises(KeyError):
        threads.parallel_map(work, range(10_000), Progress(report))
    assert sorted(started) == sorted(ended)
    assert len(started) < 9_000
