"""TensorBoard's event files, written so that a resumed run never shows a step twice.

Torch's writer works in a thread, where a full disk gives a traceback, and it only asks readers
to hide what a killed run left behind, which not all of them do.
"""

import os
import re
import textwrap
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.plugins.custom_scalar import layout_pb2 as layout
from tensorboard.plugins.custom_scalar.metadata import CONFIG_SUMMARY_TAG

from rlrisk.arrays import Ints
from rlrisk.compiled.kernel import INT, INTS, kernel
from rlrisk.runs.files import write_errors

PREFIX = "events.out.tfevents."
# A record is its length and that length's checksum, then an event and its checksum.
LENGTH, HEAD, FOOT = 8, 12, 4


@kernel(INT(INTS))
def _checksum(octets: Ints) -> int:
    """CRC-32C, masked as TensorFlow's records have it. TensorBoard's own is slow pure Python."""
    crc = 0xFFFFFFFF
    for octet in octets:
        crc ^= octet
        for _ in range(8):
            crc = (crc >> 1) ^ (0x82F63B78 & -(crc & 1))
    crc ^= 0xFFFFFFFF
    return (((crc >> 15) | (crc << 17)) + 0xA282EAD8) & 0xFFFFFFFF


def _with_checksum(data: bytes) -> bytes:
    return data + _checksum(np.frombuffer(data, np.uint8).astype(np.int64)).to_bytes(FOOT, "little")


class EventLog:
    def __init__(self, folder: Path, last_step: int) -> None:
        """Goes on in a new file, having dropped whatever came after `last_step`."""
        earlier = list(folder.glob(f"{PREFIX}[0-9]*"))
        # Files are read in the order of their names, whatever the clocks said.
        stamps = [file.name.removeprefix(PREFIX).partition(".")[0] for file in earlier]
        stamp = max([int(time.time()), *(int(each) + 1 for each in stamps if each.isdecimal())])
        self.path = folder / f"{PREFIX}{stamp:010d}.rlrisk"
        with write_errors(self.path):
            for file in earlier:
                os.truncate(file, _size_until(file.read_bytes(), last_step or -1))
        self._append(Event(file_version="brain.Event:2"))
        # For a TensorBoard that is running, and has already read what was dropped.
        self._append(
            Event(step=last_step and last_step + 1, session_log=SessionLog(status="START"))
        )

    def add(self, step: int, point: Mapping[str, float]) -> None:
        event = Event(step=step)
        for tag, value in point.items():
            event.summary.value.add(tag=tag, simple_value=value)
        self._append(event)

    def describe(self, settings: str, charts: Mapping[str, Sequence[str]]) -> None:
        """Show the run's settings as text, and draw each chart's curves together."""
        lines = (
            layout.Chart(title=title, multiline={"tag": [f"^{re.escape(tag)}$" for tag in tags]})
            for title, tags in charts.items()
        )
        drawn = layout.Layout(category=[layout.Category(title="limits", chart=lines)])
        # Indented, it is a block of code, in which the user's text is never Markdown.
        texts = [("settings", "text", textwrap.indent(settings, "    ").encode())]
        if charts:
            texts.append((CONFIG_SUMMARY_TAG, "custom_scalars", drawn.SerializeToString()))
        event = Event(step=0)
        for tag, plugin, content in texts:
            metadata = {"plugin_data": {"plugin_name": plugin}}
            tensor = {"dtype": "DT_STRING", "tensor_shape": {}, "string_val": [content]}
            event.summary.value.add(tag=tag, metadata=metadata, tensor=tensor)
        self._append(event)

    def _append(self, content: Event) -> None:
        content.wall_time = time.time()
        event = content.SerializeToString()
        with write_errors(self.path), self.path.open("ab") as file:
            file.write(
                _with_checksum(len(event).to_bytes(LENGTH, "little")) + _with_checksum(event)
            )


def _size_until(records: bytes, last_step: int) -> int:
    """The bytes that hold whole events, up to this step."""
    size = 0
    while True:
        length = int.from_bytes(records[size : size + LENGTH], "little")
        end = size + HEAD + length + FOOT
        if not length or end > len(records):
            return size
        try:
            if Event.FromString(records[size + HEAD : end - FOOT]).step > last_step:
                return size
        except Exception:  # Protobuf's, for what a power cut left.
            return size
        size = end
