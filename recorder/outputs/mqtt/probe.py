"""The message by which `recorder doctor` learns whether a broker lets this recorder publish."""

from recorder.config.sections.mqtt import MqttSettings
from recorder.outputs.base import Message
from recorder.outputs.mqtt.connection import (
    V5,
    Connection,
    Connector,
    NoConnectionError,
    RefusedError,
)


async def publish_probe(connection: Connection, root: str) -> Message:
    """Publish `{}` on a topic of its own, and return `connected`, `acknowledges` and `error`.

    Nothing is sent to a broker that would not report a refusal, and might hang up instead.
    """
    acknowledges = connection.version == V5 and connection.limits.qos > 0
    found: Message = {"connected": True, "acknowledges": acknowledges, "error": None}
    try:
        if acknowledges:
            await connection.publish(f"{root}/doctor", b"{}")
    except (RefusedError, NoConnectionError) as error:
        found["error"] = str(error)
    return found


async def probe_broker(settings: MqttSettings, root: str) -> Message:
    """Log in with no will and a random client id, so that no recorder's session is taken over."""
    connector = Connector(settings.model_copy(update={"client_id": None}), None, lambda _: None)
    other_id = {"other_client_id": settings.client_id is not None}
    try:
        connection = await connector.connect()
    except NoConnectionError as error:
        return {"connected": False, "error": str(error), "code": error.code} | other_id
    try:
        return await publish_probe(connection, root) | other_id
    finally:
        await connection.disconnect()
