"""Tells others what happened: a trigger, a stored record, a change of status.

An output is a subclass of `base.Output`, and one line in the table at the end of
`config.model.Settings`. It is imported only if its section is in the configuration. `notifier`
opens, replaces and closes the outputs, gives each every message, and turns their exceptions into
alarms. `mqtt`, `upload` and `mms` are here, and the web page's is in `recorder.web`. `child` runs
an output's server in a process of its own, and `retries` schedules what was refused. `far_end` is
the part of `mqtt` that locates faults together with another recorder.
"""
