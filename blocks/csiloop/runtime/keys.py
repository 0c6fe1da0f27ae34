"""ZeroMQ CURVE with one key pair that all the parts of a run share."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import zmq

from csiloop.errors import InputError

_FILE_NAME = "csiloop.key_secret"


def create_keys(folder: Path) -> Path:
    """Write a new key pair, in ZeroMQ's certificate format, that only its owner can read."""
    import zmq.auth

    if (folder / _FILE_NAME).exists():
        raise InputError(f"{folder} already holds keys; choose another folder, or remove them")
    previous_mask = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        zmq.auth.create_certificates(folder, Path(_FILE_NAME).stem)
    except OSError as error:
        raise InputError(f"cannot write keys into {folder}: {error.strerror}") from None
    finally:
        os.umask(previous_mask)
    return folder / _FILE_NAME


@dataclass(frozen=True)
class Keys:
    public: bytes
    secret: bytes = field(repr=False)

    @classmethod
    def load(cls, folder: str | Path) -> "Keys":
        import zmq.auth

        with contextlib.suppress(OSError, ValueError, zmq.ZMQError):
            public, secret = zmq.auth.load_certificate(Path(folder) / _FILE_NAME)
            if secret and len(secret) == 40 and zmq.curve_public(secret) == public:
                return cls(public, secret)
        raise InputError(f"{folder} holds no valid {_FILE_NAME}; make one with csiloop keys FOLDER")

    def secure(self, socket: zmq.Socket[bytes], *, server: bool) -> None:
        socket.curve_publickey, socket.curve_secretkey = self.public, self.secret
        if server:
            socket.curve_server = True
        else:
            socket.curve_serverkey = self.public

    @contextlib.contextmanager
    def admitting_holders(self, context: zmq.Context[zmq.Socket[bytes]]) -> Iterator[None]:
        """Turn away other clients. CURVE alone admits anyone who knows the public key."""
        from zmq.auth.thread import ThreadAuthenticator

        authenticator = ThreadAuthenticator(context)
        authenticator.configure_curve_callback("*", self)
        authenticator.start()
        try:
            yield
        finally:
            authenticator.stop()

    def callback(self, _domain: str, client_key: bytes) -> bool:
        """The question that pyzmq's authenticator asks about each client."""
        return client_key == self.public
