"""Claim the device, and give it back with the pump off."""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import Callable
from http.client import HTTPException
from typing import Any

from ...config.settings import MokuSettings
from ...controller.instrument import InstrumentError, SetupError
from .sdk import Refused
from .worker import Worker

# Uploading and deploying instruments takes seconds, unlike any later request.
_DEPLOY_S = 60.0
_DEPLOY_REQUEST_S = 20.0
_RELEASE_S = 6.0

log = logging.getLogger(__name__)


class Ownership:
    """The session with the device.

    A session that could not be ended, as when the cable is out, is kept: its key is what lets the
    next attempt free the device without taking it from anybody else.
    """

    def __init__(self, worker: Worker, settings: MokuSettings) -> None:
        self._worker = worker
        self._settings = settings
        self._device: Any = None
        self._claimed_before = self._warned = False
        # What to do, in order, before letting go.
        self.farewells: list[Callable[[], object]] = []

    async def claim(self, kind: Any, **options: object) -> Any:
        """Return a new instance of one of the SDK's classes."""
        settings = self._settings
        await self._worker.run(self._let_go, _RELEASE_S)

        def construct() -> None:
            # A constructor can fail after its claim, so the object is ours before it runs.
            self._device = kind.__new__(kind)
            self._device.__init__(
                settings.address,
                force_connect=settings.force_connect,
                client_name=f"bellbloom-{socket.gethostname()}-{os.getpid()}",
                connect_timeout=settings.timeout_s,
                read_timeout=_DEPLOY_REQUEST_S,
                **options,
            )

        try:
            await self._worker.run(construct, _DEPLOY_S)
        except Refused as error:
            advice = (
                f"the Moku refuses the connection ({error}); close the program that owns it, or "
                "set moku.force_connect = true to take it over"
            )
            # Whoever borrowed a running sensor's device will give it back.
            raise (InstrumentError if self._claimed_before else SetupError)(advice) from error
        self._claimed_before = True
        return self._device

    async def deploy(self, job: Callable[[], Any]) -> Any:
        """Run a request that loads an instrument."""
        return (await self._worker.run(job, _DEPLOY_S)).data

    def deployed(self) -> None:
        """Shorten the SDK's time-out, though to no less than the worker's deadline."""
        self._device.set_read_timeout(1.2 * self._settings.timeout_s)

    async def release(self) -> None:
        """Switch the pump off and let go. Even a cancellation waits for the attempt."""
        attempt = asyncio.ensure_future(self._worker.run(self._let_go, _RELEASE_S))
        try:
            await asyncio.wait([attempt])
        finally:
            await asyncio.wait([attempt])
            if (error := attempt.exception()) and not self._warned:
                log.warning("the pump may still be on, and the Moku owned: %s", error)
            self._warned = error is not None

    def _let_go(self) -> None:
        """End the session, or keep it and raise if the device cannot be reached."""
        if self._device is None:
            return
        for step in *self.farewells, self._device.relinquish_ownership:
            try:
                step()
            except (OSError, HTTPException):
                raise
            except Exception as error:
                # After a reboot or a takeover the device refuses, and is not ours anyway.
                log.info("while releasing the Moku: %s", error)
        # The SDK has no way to close its connections.
        with contextlib.suppress(AttributeError):
            self._device.session.rs.close()
            self._device.session._fast.close()
        self._device, self.farewells = None, []
