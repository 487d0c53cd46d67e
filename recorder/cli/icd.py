"""`recorder icd`: the SCL file of the MMS server."""

import sys

from recorder.cli.run import ConfigPath, load_settings
from recorder.cli.secrets import load_with_secrets
from recorder.cli.terminal import warn
from recorder.core.errors import UsageError


def icd(config: ConfigPath) -> None:
    """Print the SCL file that describes the MMS server, to import into a gateway."""
    from recorder.outputs.mms.icd import format_icd

    settings = load_with_secrets(config, load_settings, only_checking=True)
    if settings.mms is None:
        raise UsageError(f"{config} has no `mms` section, so there is no server. Add one.")
    if (host := settings.mms.listen.host).is_unspecified:
        warn([f"`mms.listen` is {host}, so the file has no IP address. Enter it in the gateway."])
    sys.stdout.buffer.write(format_icd(settings))
    sys.stdout.flush()
