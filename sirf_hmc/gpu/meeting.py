"""Chains on their own threads meet at each gradient, so that the device takes them in one batch."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any


class Meeting:
    """`answer` takes a list of requests, and is called once every thread that attends has made one."""

    def __init__(self, answer: Callable[[list[Any]], Sequence[Any]]) -> None:
        self._answer, self._condition, self._attending = answer, threading.Condition(), 0
        self._waiting: list[tuple[Any, Future]] = []

    @contextmanager
    def attended(self) -> Iterator[None]:
        with self._condition:
            self._attending += 1
        try:
            yield
        finally:
            with self._condition:
                self._attending -= 1
                self._condition.notify_all()

    def ask(self, request: Any) -> Any:
        reply: Future = Future()
        with self._condition:
            self._waiting.append((request, reply))
            self._condition.wait_for(lambda: reply.done() or len(self._waiting) >= self._attending)
            if not reply.done():
                batch, self._waiting = self._waiting, []
                try:
                    for (_, own), result in zip(batch, self._answer([asked for asked, _ in batch]), strict=True):
                        own.set_result(result)
                except BaseException as error:  # every thread must hear of it, or the others would wait for ever
                    for _, own in batch:
                        if not own.done():
                            own.set_exception(error)
                self._condition.notify_all()
        return reply.result()
