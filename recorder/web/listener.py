"""What must hold before a page can be served: the extra and the certificate."""

import ssl
from importlib.util import find_spec
from pathlib import Path

from recorder.config.sections.web import WebSettings
from recorder.core.errors import RecorderError, UsageError


def require_extra() -> None:
    if not all(map(find_spec, ("aiohttp", "prometheus_client", "uplot"))):
        raise RecorderError(
            'The web page needs an extra. Run: pip install "comtrade-recorder[web]"'
        )


def uplot_folder() -> Path:
    """Find uPlot's files without importing their package, which would load IPython."""
    spec = find_spec("uplot")
    assert spec is not None
    assert spec.origin is not None
    return Path(spec.origin).parent / "static"


def tls_context(settings: WebSettings) -> ssl.SSLContext | None:
    if settings.cert_file is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise UsageError(
            f"web: cannot load the certificate ({error.strerror}). `cert_file` and `key_file` "
            "must be readable PEM files that belong together, the key without a passphrase."
        ) from None
    return context
