import threading

import pytest

from medreg.parallel import run_tasks


@pytest.mark.parametrize("n_jobs", [1, 2, 9])
@pytest.mark.parametrize("cancel", [None, list])
@pytest.mark.parametrize("count", [0, 1, 50])
def test_results_keep_their_order_and_each_is_reported(n_jobs, cancel, count):
    reports, before = [], threading.active_count()

    def done(item):
        reports.append((item, threading.get_ident()))

    results = run_tasks(str, range(count), n_jobs, done=done, cancel=cancel)
    assert results == [str(item) for item in range(count)]
    assert sorted(reports) == [(item, threading.get_ident()) for item in range(count)]
    assert threading.active_count() == before


def test_tasks_run_at_the_same_time():
    barrier = threading.Barrier(3, timeout=20)
    assert sorted(run_tasks(lambda _: barrier.wait(), range(3), 3)) == [0, 1, 2]


def test_one_job_stays_on_the_calling_thread_unless_it_can_be_cancelled():
    here = [threading.get_ident()]
    assert run_tasks(lambda _: threading.get_ident(), [0]) == here
    assert run_tasks(lambda _: threading.get_ident(), [0], cancel=list) != here


@pytest.mark.parametrize("cancel", [None, list])
def test_an_error_reaches_the_caller_and_no_later_task_starts(cancel):
    started = []

    def task(item):
        started.append(item)
        return 1 / (item - 2)

    with pytest.raises(ZeroDivisionError):
        run_tasks(task, range(9), cancel=cancel)
    assert started == [0, 1, 2]


def test_an_interrupt_cancels_the_running_tasks_and_waits_for_them():
    cancelled, ended = threading.Event(), []

    def task(item):
        ended.append(item == 0 or cancelled.wait(20))

    def interrupt(item):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_tasks(task, range(50), 2, done=interrupt, cancel=cancelled.set)
    assert all(ended)
    assert len(ended) <= 3
    assert "medreg" not in [thread.name for thread in threading.enumerate()]
