"""The web page and its HTTP API.

The server runs in a process of its own (`server`), so that it cannot slow recording. The daemon
loads only `output`, which answers the server's questions, and `listener`, for its checks.
Every request passes `guard`. `station` has the routes about the running recorder, and `soe` the
sequence of events. Each folder serves one part of the page, which itself is in `static/`.
"""
