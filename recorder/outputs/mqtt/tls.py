"""How the broker's certificate is checked, and what to do when the check fails."""

import ssl

from recorder.config.sections.mqtt import MqttSettings
from recorder.core.errors import UsageError

# OpenSSL's X509_V_ERR codes.
_OUT_OF_DATE, _WRONG_NAME = (9, 10), (62, 64)


def tls_context(settings: MqttSettings) -> ssl.SSLContext | None:
    """Return a context that checks the broker's certificate and name."""
    if not settings.tls:
        return None
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise UsageError(
            f"mqtt: cannot load the certificates ({error.strerror}). `ca_file`, `cert_file` and "
            "`key_file` must be readable PEM files, the key without a passphrase."
        ) from None
    return context


def lenient_context(settings: MqttSettings) -> ssl.SSLContext | None:
    """Return a context without the checks of form that Python 3.13 added, if this one has them.

    Those checks (VERIFY_X509_STRICT) want extensions that mosquitto-tls(7) does not make. The
    signatures, dates and name are checked as ever. Only a CA named in `ca_file` is excused.
    """
    context = tls_context(settings) if settings.ca_file else None
    if context is None or not context.verify_flags & ssl.VERIFY_X509_STRICT:
        return None
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def remedy(error: ssl.SSLCertVerificationError) -> str:
    if error.verify_code in _WRONG_NAME:
        return "The host in `url` must be a name that the certificate gives"
    if error.verify_code in _OUT_OF_DATE:
        return "Renew the certificate, or set this computer's clock"
    return "Name the CA that signed the broker's certificate in `ca_file`"
