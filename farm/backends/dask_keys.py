"""Dask runs whatever a client sends, so each cluster has TLS keys that only its owner reads."""

import contextlib
import datetime
import shutil
import tempfile
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from farm.basics.files import PARTIAL


def make_keys(parent: Path | None, undo: contextlib.ExitStack) -> Path:
    """A folder with a key and a self-signed certificate, which `undo` removes.

    The certificate is dated back, so that a node whose clock is behind accepts it.
    """
    key = ec.generate_private_key(ec.SECP256R1())
    now = datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "pesfarm")])
    first, last = now - datetime.timedelta(days=30), now + datetime.timedelta(days=365)
    unsigned = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), first, last
    )
    text = serialization.Encoding.PEM
    contents = {
        "certificate.pem": unsigned.sign(key, hashes.SHA256()).public_bytes(text),
        "key.pem": key.private_bytes(
            text, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ),
    }
    folder = Path(tempfile.mkdtemp(PARTIAL, ".pesfarm-keys-", parent)).absolute()  # mode 700
    undo.callback(shutil.rmtree, folder, ignore_errors=True)
    for file, content in contents.items():
        (folder / file).touch(mode=0o600)
        (folder / file).write_bytes(content)
    return folder
