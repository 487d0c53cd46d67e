import asyncio
import threading
import time

from recorder.core.alarms import Alarms
from recorder.core.tasks import supervised_task, supervised_thread


def failing_once(calls):
    calls.append(1)
    if len(calls) == 1:
        raise KeyError("row 7")


def test_a_task_that_dies_is_an_alarm_and_is_started_again():
    alarms, calls = Alarms(), []

    async def work():
        failing_once(calls)

    async def main():
        await supervised_task("the outbox", work, alarms)

    asyncio.run(main())
    assert len(calls) == 2
    assert alarms.messages() == ["the outbox failed, and is started again (KeyError: 'row 7')"]


def test_a_thread_that_dies_is_an_alarm_and_is_started_again():
    alarms, calls = Alarms(), []
    thread = supervised_thread("upload", lambda: failing_once(calls), alarms, threading.Event())
    thread.start()
    thread.join(10)
    assert len(calls) == 2
    assert alarms.messages() == ["upload failed, and is started again (KeyError: 'row 7')"]


def test_a_thread_that_dies_while_stopping_is_left_dead():
    calls, stopping = [], threading.Event()
    stopping.set()
    thread = supervised_thread("upload", lambda: failing_once(calls), Alarms(), stopping)
    thread.start()
    thread.join(10)
    assert len(calls) == 1


def test_an_alarm_for_a_time_clears_itself():
    alarms = Alarms()
    alarms.set("brief", "it happened", for_s=0.01)
    alarms.set("lasting", "it is so")
    time.sleep(0.02)
    assert alarms.messages() == ["it is so"]
    assert not alarms.stands("brief")
