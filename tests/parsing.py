"""Gives bytes to the recorder's capture parser, as reading a file does."""

from recorder.protocols.net.pcap import CaptureParser


def parse_capture(data, parser=None):
    parser = parser or CaptureParser()
    parser.room(len(data))[:] = data
    return parser.filled(len(data))
