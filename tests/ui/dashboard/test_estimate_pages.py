"""An estimate on the Live and Fleet pages, in a real browser."""

import time

import pytest
import zmq

from bellbloom.services.messages import Encoder, Kind
from support.service.browser import bellbloom, browser_page
from support.service.network import DEADLINE_S

MARKUP = "<img src=x onerror=alert(1)>"
DOUBT = f"Estimate, not valid ({MARKUP}); offset ±\u00a02.5\u00a0nT"


@pytest.mark.slow
def test_an_estimate_is_marked_and_its_reason_stays_text(tmp_path):
    encoder, address = Encoder("hut"), f"ipc://{tmp_path}/p"
    options = [f"zmq.publish={address}", f"zmq.control=ipc://{tmp_path}/c"]

    def send_until(selector):
        deadline_s = time.monotonic() + DEADLINE_S
        while not page.locator(selector).count():
            assert time.monotonic() < deadline_s
            estimate = {"time": time.time(), "estimate_nt": 123.5, "offset_sigma_nt": 2.5}
            estimate["reason"] = MARKUP
            common = {"time": time.time(), "state": "locked"}
            withheld = {"field_nt": None, "sigma_nt": None, "valid": False}
            for message in (
                encoder.encode(Kind.STATUS, common | {"estimate": estimate, "uptime_s": 1.0}),
                encoder.encode(Kind.FIELD, common | withheld | estimate),
            ):
                socket.send_multipart([message.topic.encode(), message.body])
            page.wait_for_timeout(100)

    with (
        bellbloom("dashboard", "--port=0", *(f"--set={option}" for option in options)) as dashboard,
        browser_page() as page,
        zmq.Context() as context,
        context.socket(zmq.PUB) as socket,
    ):
        socket.linger, complaints = 0, []
        socket.bind(address)
        page.on("pageerror", complaints.append)
        page.goto(url := dashboard.stdout.readline().strip())
        send_until("#glance.estimated[data-tone=wary] ~ #field:not(.empty)")
        assert page.locator("#value, #detail").all_inner_texts() == ["~123.500", DOUBT]

        page.goto(f"{url}fleet.html")
        send_until("tr.estimated[data-tone=wary]")
        assert page.locator("td").all_inner_texts() == ["Locked", "~123.500", "—", DOUBT]
        page.locator("td", has_text="Stale").wait_for()
        assert page.locator("td").all_inner_texts()[1] == "—"
        assert (complaints, page.locator("img").count()) == ([], 0)
