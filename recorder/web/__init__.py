"""The web page and its HTTP API.

The server runs in a process of its own (`server`), so that it cannot slow recording. The daemon
loads only `output`, which answers the server's questions, and `listener`, for its checks.
Every request passes `guard`. `station` has the routes about the running recorder, with
`signals`, `triggers` and `metrics`; `soe` has the sequence of events, and `archive` the `trend`.
`folder` lists what `folder_index` finds for `recorder view FOLDER`.
`records` has those about one record, which `store` opens, `viewer` reduces
to traces and `downloads` converts. The page itself is in `static/`.
"""
