"""One session with an OPC UA server, through asyncua."""

import concurrent.futures
import contextlib
import datetime
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_rc.errors import DataError, ModelError, listing
from pyomo_rc.storage import FilePath

_REQUEST = 4.0
"""Seconds that the server has for an answer."""
_BAD_ACCOUNT = ("User", "Identity")
_BAD_SECURITY = ("Certificate", "Security", "No matching endpoints")
"""Failures with these words do not pass by waiting. The second kind may, once it has worked."""
UNKNOWN = ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadAttributeIdInvalid")
_SESSION_GONE = ("BadSession", "BadSecureChannel", "BadShutdown", "BadServerHalted")
NO_NUMBER = "it holds no number"
"""Stands for the status of a good value that is text, say."""
_LAST_PLAIN_TYPE = 21
"""The standard's data types from Boolean to LocalizedText have the numbers of their variants."""


class LostError(ConnectionError):
    """The server is not there now."""


@dataclass(frozen=True)
class Credentials:
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    certificate: FilePath | None = None
    private_key: FilePath | None = None
    key_password: str | None = field(default=None, repr=False)
    server_certificate: FilePath | None = None

    def __post_init__(self) -> None:
        files = self.certificate, self.private_key, self.server_certificate
        if any(files) and not all(files):
            raise ModelError("Encryption needs certificate, private_key and server_certificate.")

    def __reduce__(self) -> Any:
        raise ModelError("A connection's credentials are never stored.")


@dataclass(frozen=True)
class Reading:
    """`value` is NaN unless its status is good."""

    value: np.ndarray
    stamp: datetime.datetime | None
    status: str
    is_single: bool = False
    server_stamp: datetime.datetime | None = None

    @property
    def as_entered(self) -> np.ndarray:
        """The decimal that was typed: 0.7, where single precision holds 0.699999988."""
        return (
            self.value.astype(np.float32).astype(str).astype(float)
            if self.is_single
            else self.value
        )

    def is_stamped_after(self, other: "Reading") -> bool:
        """Some servers give a written value no source timestamp. Their own is compared then."""
        for own, its in ((self.stamp, other.stamp), (self.server_stamp, other.server_stamp)):
            if own and its:
                return own > its
        return False

    def is_newer_than(self, other: "Reading") -> bool:
        if self.stamp is None or other.stamp is None:
            return not np.array_equal(self.value, other.value, equal_nan=True)
        return self.stamp > other.stamp


@contextlib.contextmanager
def _login_kept_from_the_log() -> Iterator[None]:
    """At the level DEBUG, asyncua logs each request, and one of them holds the password."""

    def is_harmless(record: logging.LogRecord) -> bool:
        return "ActivateSessionRequest" not in record.getMessage()

    logger = logging.getLogger("asyncua.client.ua_client.UASocketProtocol")
    logger.addFilter(is_harmless)
    try:
        yield
    finally:
        logger.removeFilter(is_harmless)


class Connection:
    """A session, with the ids and the declared types of the `names`, which are node ids as text.

    Args:
        namespaces: The server's URIs in the first session; empty if this is the first. A server may
            number them anew, so an index goes on meaning the URI that it meant then.
    """

    def __init__(
        self, url: str, credentials: Credentials, names: Sequence[str], namespaces: Sequence[str]
    ) -> None:
        try:
            from asyncua import sync, ua
        except ImportError:
            raise ModelError('OPC UA needs an extra: pip install ".[opcua]"') from None
        self._ua, self._url, self._is_first = ua, url, not namespaces
        # The watchdog gives its own request only as long as its interval.
        self._client = sync.Client(
            url, timeout=_REQUEST, tloop=self._loop_thread(sync), watchdog_intervall=_REQUEST
        )
        try:
            self._secure(credentials)
            with self._translated("the connection"), _login_kept_from_the_log():
                self._client.connect()
                present = self._client.get_namespace_array()
                self.namespaces = list(namespaces or present)
                self._nodes = {name: self._find(name, present) for name in names}
                self._types = self._declared_types()
        except BaseException:
            self.close()
            raise

    def _loop_thread(self, sync: Any) -> Any:
        self._loop = sync.ThreadLoop(timeout=6 * _REQUEST)
        self._loop.daemon = True
        self._loop.start()
        return self._loop

    def _secure(self, given: Credentials) -> None:
        from asyncua.crypto import security_policies
        from cryptography import x509

        client = self._client
        if given.user is not None:
            client.set_user(given.user)
            client.set_password(given.password or "")
        if given.certificate is None:
            return
        try:
            client.set_security(
                security_policies.SecurityPolicyBasic256Sha256,
                str(given.certificate),
                str(given.private_key),
                given.key_password,
                str(given.server_certificate),
            )
            own = x509.load_der_x509_certificate(client.aio_obj.security_policy.host_certificate)
        except (OSError, ValueError, TypeError) as error:
            raise DataError(f"The certificates or the key cannot be read: {error}") from None
        with contextlib.suppress(x509.ExtensionNotFound, IndexError):  # servers compare the two
            names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]

    @contextlib.contextmanager
    def _translated(self, subject: str) -> Iterator[None]:
        try:
            yield
        except (OSError, concurrent.futures.CancelledError, self._ua.UaError) as error:
            kind = type(error).__name__
            lasting = _BAD_ACCOUNT + _BAD_SECURITY * self._is_first
            if any(word in f"{kind} {error}" for word in lasting):
                raise DataError(f"{self._url} refuses {subject}: {error}") from None
            raise LostError(f"No answer from {self._url}: {kind} {error}".strip()) from None

    def _find(self, name: str, present: list[str]) -> Any:
        uri, identifier = None, name
        if isinstance(name, str) and (match := re.fullmatch(r"nsu=(.*?);([isgb]=.*)", name, re.S)):
            uri, identifier = match[1].replace("%3B", ";").replace("%25", "%"), match[2]
        try:
            own = self._ua.NodeId.from_string(identifier)
        except (self._ua.UaError, AttributeError):
            raise DataError(f"{name!r} is no node id. Write it like 'ns=2;s=Purity'.") from None
        if uri is None and 1 < own.NamespaceIndex < len(self.namespaces):
            uri = self.namespaces[own.NamespaceIndex]
        if uri is None:
            return self._client.get_node(own)
        if uri not in present:
            kind = DataError if self._is_first else LostError
            raise kind(f"{self._url} has no namespace {uri!r}. It has {listing(present)}.")
        return self._client.get_node(self._ua.NodeId(own.Identifier, present.index(uri)))

    def _declared_types(self) -> dict[str, Any]:
        """Of the nodes that have a plain one. A value may be null, and so have no type."""
        ua, types = self._ua, {}
        answers = self._client.read_attributes(list(self._nodes.values()), ua.AttributeIds.DataType)
        for name, answer in zip(self._nodes, answers, strict=True):
            declared = answer.Value.Value if answer.StatusCode.is_good() and answer.Value else None
            if declared is None:
                continue
            if declared.NamespaceIndex == 0 and declared.Identifier <= _LAST_PLAIN_TYPE:
                types[name] = ua.VariantType(declared.Identifier)
        return types

    def _check_session(self, statuses: Iterable[str]) -> None:
        for status in statuses:
            if status.startswith(_SESSION_GONE):
                raise LostError(f"{self._url} has ended the session: {status}")

    def read(self) -> dict[str, Reading]:
        """All nodes in one request, so that the values belong together."""
        with self._translated("to read"):
            answers = self._client.read_attributes(list(self._nodes.values()))
        self._check_session(answer.StatusCode.name for answer in answers)
        found = {}
        for name, answer in zip(self._nodes, answers, strict=True):
            raw, value, status = answer.Value, np.full(1, np.nan), answer.StatusCode.name
            if raw is not None and raw.Value is not None and answer.StatusCode.is_good():
                self._types.setdefault(name, raw.VariantType)  # of an abstract or a derived type
                try:
                    numbers = np.array(raw.Value, float, ndmin=1)
                except (TypeError, ValueError):
                    numbers, status = value, NO_NUMBER
                value = np.where(np.isfinite(numbers), numbers, np.nan) if numbers.size else value
            is_single = self.type_of(name) == "Float"
            found[name] = Reading(
                value, answer.SourceTimestamp, status, is_single, answer.ServerTimestamp
            )
        return found

    def write(self, values: dict[str, Any]) -> dict[str, str]:
        """Each in the type that its node has. Gives the status of those that were refused."""
        if not values:
            return {}
        nodes = [self._nodes[name].aio_obj for name in values]
        sent = [self._data_value(value, self.type_of(name)) for name, value in values.items()]
        try:
            with self._translated("to write"):
                results = self._loop.post(self._client.aio_obj.write_values(nodes, sent, False))
        except DataError as error:  # the account may not write at all
            return dict.fromkeys(values, str(error))
        refusals = {n: r.name for n, r in zip(values, results, strict=True) if not r.is_good()}
        if len(refusals) == len(values):
            self._check_session(refusals.values())
        return refusals

    def _data_value(self, value: Any, kind: str) -> Any:
        ua = self._ua
        own = ua.LocalizedText(value) if kind == "LocalizedText" else value
        return ua.DataValue(ua.Variant(own, ua.VariantType[kind]))

    def type_of(self, name: str) -> str:
        return self._types.get(name, self._ua.VariantType.Double).name

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the server may be gone
            self._client.disconnect()
        if self._loop.is_alive():
            self._loop.stop()
