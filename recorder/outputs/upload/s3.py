"""Copies to S3, in the plain requests that other makers' stores understand too."""

import base64
import hashlib
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO
from urllib.parse import unquote

import botocore.session
from botocore import exceptions
from botocore.config import Config

from recorder.config.sections.upload import UploadSettings

#: A larger file goes in parts of this size, of which S3 allows 10,000.
PART_BYTES = 16 * 2**20
_TIMEOUT_S = 60
#: Errors that concern every file alike.
_OF_THE_STORE = {"InvalidAccessKeyId", "NoSuchBucket", "RequestTimeTooSkewed", "SlowDown"}
_OF_THE_STORE |= {"SignatureDoesNotMatch", "ServiceUnavailable", "502", "503", "504"}


class S3Target:
    def __init__(self, settings: UploadSettings) -> None:
        self._settings = settings
        self._client: Any = None

    def put(self, local: Path, name: str) -> None:
        where = self._where(name)
        self._client = self._client or self._make_client()
        try:
            with local.open("rb") as file:
                if local.stat().st_size <= PART_BYTES:
                    self._client.put_object(**where, **_body(file.read()))
                else:
                    self._put_in_parts(file, where)
        except (exceptions.ConnectionError, exceptions.ReadTimeoutError) as error:
            raise ConnectionError(str(error)) from None
        except exceptions.ClientError as error:
            if error.response.get("Error", {}).get("Code") in _OF_THE_STORE:
                raise ConnectionError(str(error)) from None
            raise

    def remove(self, name: str) -> None:
        self._client.delete_object(**self._where(name))

    def close(self) -> None:
        if self._client:
            self._client.close()  # it connects again by itself

    def _where(self, name: str) -> dict[str, str]:
        target = self._settings.target
        key = PurePosixPath(unquote(target.path).strip("/"), name)
        return {"Bucket": target.hostname or "", "Key": str(key)}

    def _put_in_parts(self, file: BinaryIO, where: dict[str, str]) -> None:
        client = self._client
        upload = where | {"UploadId": client.create_multipart_upload(**where)["UploadId"]}
        try:
            parts: list[dict[str, object]] = []
            while data := file.read(PART_BYTES):
                number = len(parts) + 1
                answer = client.upload_part(**upload, PartNumber=number, **_body(data))
                parts.append({"PartNumber": number, "ETag": answer["ETag"]})
            client.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        except Exception:
            with suppress(exceptions.BotoCoreError, exceptions.ClientError):
                client.abort_multipart_upload(**upload)
            raise

    def _make_client(self) -> Any:
        settings = self._settings
        assert settings.access_key
        assert settings.secret_key
        # By default botocore adds CRC checksums in a chunked encoding that many stores refuse, or
        # store as part of the file.
        config = Config(
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
            retries={"total_max_attempts": 1},
            connect_timeout=_TIMEOUT_S,
            read_timeout=_TIMEOUT_S,
        )
        try:
            return botocore.session.Session().create_client(
                "s3",
                region_name=settings.region or "us-east-1",
                endpoint_url=settings.endpoint,
                verify=str(settings.ca_file) if settings.ca_file else True,
                aws_access_key_id=settings.access_key.get_secret_value(),
                aws_secret_access_key=settings.secret_key.get_secret_value(),
                config=config,
            )
        except (ValueError, exceptions.BotoCoreError) as error:
            raise ConnectionError(str(error)) from None


def _body(data: bytes) -> dict[str, Any]:
    """Return a request's body with its MD5, by which the store checks what arrives."""
    digest = hashlib.md5(data, usedforsecurity=False).digest()
    return {"Body": data, "ContentMD5": base64.b64encode(digest).decode()}
