"""An IEC 61850 server from which a station gateway collects the records, as it does a relay's.

`output` is the daemon's side, and `state` what it tells the server. The server is a child process:
`server` admits clients and keeps the model up to date, `transport` holds each client to its limits
of time and size, and `session` answers it. `icd` describes the model, which is built from that very
description. `file_service` speaks the file services, `directory` names the files, and `sections`
and `revision_1999` cut them from a stored record. `hooks` has all that relies on the private parts
of the library, open61850.
"""
