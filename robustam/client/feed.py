"""Sends a scan's frames from a thread, so that the instrument never waits for the network."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from robustam.calls.call import numeric
from robustam.errors import InputError
from solvers.runtime.arrays import Array

_REQUEST_BYTES, _MOST_WAITING_BYTES = 4_000_000, 256 << 20


class _Piece(NamedTuple):
    frames: Array
    positions: Array | None

    @property
    def form(self) -> tuple[object, ...]:
        columns = None if self.positions is None else self.positions.shape[1:]
        return self.frames.dtype, self.frames.shape[1:], columns


class Feed:
    """Frames go in their order, and those that queue up share a request.

    The first `acknowledged` frames are durable, and all are once the `with` block has ended.
    After a refusal or too long an outage no more are sent, and the error is raised.
    """

    def __init__(self, send: Callable[[Array, Array | None], object]) -> None:
        self.acknowledged = 0
        self._send, self._changed = send, threading.Condition()
        self._waiting: deque[_Piece] = deque()
        self._waiting_bytes, self._is_over = 0, False
        self._fault: Exception | None = None
        self._sender = threading.Thread(target=self._keep_sending, name="feed", daemon=True)
        self._sender.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._is_over = True
            self._changed.notify_all()
        self._sender.join()
        if self._fault:
            raise self._fault

    def add(self, intensities: Any, positions: Any = None) -> None:
        """One frame or a stack, which is copied. It waits only while 256 MiB are unsent."""
        frames = np.array(numeric("intensities", intensities), ndmin=3)
        places = None if positions is None else np.array(numeric("positions", positions), ndmin=2)
        if places is not None and len(places) != len(frames):
            cause = f"There are {len(places)} positions for {len(frames)} frames."
            raise InputError("positions", cause, "Give one for each frame.")
        with self._changed:
            self._changed.wait_for(lambda: self._fault or self._waiting_bytes < _MOST_WAITING_BYTES)
            if self._fault:
                raise self._fault
            if self._is_over:
                raise InputError("intensities", "This feed has ended.", "Begin another.")
            self._waiting.append(_Piece(frames, places))
            self._waiting_bytes += frames.nbytes
            self._changed.notify_all()

    def _keep_sending(self) -> None:
        try:
            while pieces := self._next_pieces():
                frames = np.concatenate([piece.frames for piece in pieces])
                places = [piece.positions for piece in pieces if piece.positions is not None]
                self._send(frames, np.concatenate(places) if places else None)
                self.acknowledged += len(frames)
        except Exception as fault:
            with self._changed:
                self._fault = fault
                self._changed.notify_all()

    def _next_pieces(self) -> list[_Piece]:
        """None once all are sent. Unlike pieces stay apart, for the service to judge."""
        pieces: list[_Piece] = []
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_over)
            size = 0
            while self._waiting:
                piece = self._waiting[0]
                size += piece.frames.nbytes
                if pieces and (size > _REQUEST_BYTES or piece.form != pieces[0].form):
                    break
                pieces.append(self._waiting.popleft())
                self._waiting_bytes -= piece.frames.nbytes
            self._changed.notify_all()
        return pieces
