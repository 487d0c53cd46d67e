"""Messages to an MQTT broker, and commands from it.

`output` is what the daemon sees: it names the topics, and turns what `commands` parses into
triggers. `client` decides what is sent next, from a `queue` for each topic and the catalogue's
outbox. `connection` and `tls` make and drive one connection.
"""
