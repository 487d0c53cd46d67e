"""The `upload:` section."""

from typing import Literal, Self
from urllib.parse import SplitResult, urlsplit

from pydantic import ValidationInfo, field_validator, model_validator

from recorder.config.fields import (
    ExistingFile,
    KeyProblem,
    OneOrMore,
    Secret,
    Section,
    Text,
    Word,
    relative_to_config,
)

_KEYS = {
    "file": (),
    "sftp": ("username", "password", "key_file", "known_hosts", "rename"),
    "s3": ("endpoint", "region", "access_key", "secret_key", "ca_file"),
}


class UploadSettings(Section):
    url: Text
    kinds: OneOrMore[Word[Literal["event", "archive"]]] = ("event", "archive")
    username: Text | None = None
    password: Secret | None = None
    key_file: ExistingFile | None = None
    known_hosts: ExistingFile | None = None
    rename: bool = True
    endpoint: Text | None = None
    region: Text | None = None
    access_key: Secret | None = None
    secret_key: Secret | None = None
    ca_file: ExistingFile | None = None

    @field_validator("url")
    @classmethod
    def _folder_as_url(cls, url: str, info: ValidationInfo) -> str:
        return url if "://" in url else relative_to_config(url, info).as_uri()

    @property
    def target(self) -> SplitResult:
        return urlsplit(self.url)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        try:
            scheme = self.target.scheme
            usable = scheme in _KEYS and self.target.port != 0
            usable = usable and bool(self.target.hostname) == (scheme != "file")
        except ValueError:
            usable = False
        if not usable:
            raise KeyProblem(
                "url", "write a folder, sftp://USER@HOST/FOLDER or s3://BUCKET/PREFIX."
            )
        if self.target.password or "@" in (self.endpoint or ""):
            raise KeyProblem("url", "a password does not belong in an address. Use its own key.")
        for key in sorted(self.model_fields_set - {"url", "kinds", *_KEYS[scheme]}):
            raise KeyProblem(key, f"has no effect with a {scheme} url. Remove it.")
        if scheme == "s3" and not (self.access_key and self.secret_key):
            raise KeyProblem("access_key", "S3 needs `access_key` and `secret_key`.")
        if scheme == "sftp" and not (self.password or self.key_file):
            raise KeyProblem("key_file", "SFTP needs `key_file` or `password`.")
        return self
