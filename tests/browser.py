"""A page opened in headless Chromium, which is driven over pipes and can resolve no host."""

import json
import shutil
import subprocess
import threading
from typing import NamedTuple

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
OPTIONS = (
    "--headless",
    "--no-sandbox",
    "--disable-gpu",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--window-size=1366,768",
    "--remote-debugging-pipe",
)
COMPLAINTS = ("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown")
LAYOUT = """[
    [...document.images].filter(image => !image.naturalWidth).length,
    [...document.querySelectorAll("html, .scroll")]
        .filter(box => box.scrollWidth > box.clientWidth).length
]"""
PATIENCE_SECONDS = 120


class Visit(NamedTuple):
    requests: list[str]
    """Other than for the page itself and for `data:` addresses."""
    complaints: list[dict]
    broken_images: int
    too_wide: int


class _DevTools:
    def __init__(self, process):
        self.process, self.events, self.session = process, [], {}

    def receive(self):
        text = bytearray()
        while (byte := self.process.stdout.read(1)) != b"\0":
            assert byte, "Chromium ended"
            text += byte
        self.events.append(json.loads(text))
        return self.events[-1]

    def ask(self, method, **params):
        number = len(self.events)
        message = {"id": number, "method": method, "params": params} | self.session
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        self.process.stdin.flush()
        while (answer := self.receive()).get("id") != number:
            pass
        return answer["result"]

    def seen(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]


def _look_at(address, tools):
    target = tools.ask("Target.createTarget", url="about:blank")
    tools.session = tools.ask("Target.attachToTarget", flatten=True, **target)
    for domain in ("Page", "Network", "Log", "Runtime"):
        tools.ask(f"{domain}.enable")
    tools.ask("Page.navigate", url=address)
    ready = f"document.readyState == 'complete' && location.protocol == 'file:' && {LAYOUT}"
    while not (
        layout := tools.ask("Runtime.evaluate", expression=ready, returnByValue=True)["result"]
    ).get("value"):
        pass
    asked = [each["request"]["url"] for each in tools.seen("Network.requestWillBeSent")]
    others = [url for url in asked if url != address and not url.startswith("data:")]
    return Visit(others, tools.seen(*COMPLAINTS), *layout["value"])


def visit(page, profile):
    # Chromium reads commands on descriptor 3 and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", CHROMIUM, *OPTIONS]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*command, f"--user-data-dir={profile}"], **pipes) as process:
        timer = threading.Timer(PATIENCE_SECONDS, process.kill)
        timer.start()
        try:
            return _look_at(page.as_uri(), _DevTools(process))
        finally:
            timer.cancel()
            process.terminate()
