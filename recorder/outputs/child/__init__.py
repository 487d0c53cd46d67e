"""Runs an output's server in a process of its own, and starts it again if it ends.

In the daemon's process a server would take turns with ingest at the interpreter's lock, and its
clients would draw on the same memory and file descriptors. `output` is the daemon's side, `main`
starts the child, and `link` carries the child's questions and the daemon's answers.
"""
