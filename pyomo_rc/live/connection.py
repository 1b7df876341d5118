"""One session with an OPC UA server. This is the only module that uses asyncua.

It reads and writes nodes by the text of their ids, and sorts failures into two classes:
`DataError` for a mistake that waiting will not cure, and `ConnectionLostError` for all others.
"""

from __future__ import annotations

import concurrent.futures
import contextlib
import datetime
import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from pyomo_rc.errors import DataError, ModelError, listing
from pyomo_rc.storage import FilePath

if TYPE_CHECKING:
    from asyncua.sync import SyncNode
    from asyncua.ua import DataValue, VariantType

_REQUEST_TIMEOUT = 4.0
"""Seconds that the server has to answer one request."""
_CALL_TIMEOUT = 6 * _REQUEST_TIMEOUT
"""Seconds for one call of the client. Connecting takes several requests."""
_ACCOUNT_ERROR_WORDS = ("User", "Identity")
"""A failure whose message has one of these words is permanent."""
_SECURITY_ERROR_WORDS = ("Certificate", "Security", "No matching endpoints")
"""These are permanent in the first session only, since later the settings are known to work."""
_SESSION_ENDED_STATUSES = ("BadSession", "BadSecureChannel", "BadShutdown", "BadServerHalted")
"""The beginnings of the status codes that call for a new session."""
UNKNOWN_NODE_STATUSES = ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadAttributeIdInvalid")
NOT_NUMERIC = "it holds no number"
"""Takes the place of the status for a good value that is not a number, such as a text."""
_LAST_BUILT_IN_TYPE = 21
"""The ids of the data types from Boolean (1) to LocalizedText (21) equal their variant types."""
_FIRST_MOVABLE_NAMESPACE = 2
"""Index 0 is always the standard's namespace, and index 1 the server's own."""

WrittenValue = bool | int | float | str | list[float]


class ConnectionLostError(ConnectionError):
    """The server does not answer now, but may do so later."""


@dataclass(frozen=True)
class Credentials:
    """The account and the certificates that `OpcUaPlant` was given. No secret is shown or saved."""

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

    def __reduce__(self) -> NoReturn:
        raise ModelError("A connection's credentials are never stored.")


@dataclass(frozen=True)
class Reading:
    """What one node held when it was read.

    Attributes:
        value: Shape (entries,), with one entry for a scalar. It is NaN unless the status is good.
        status: The name of the status code, or `NOT_NUMERIC`.
        source_time: The timestamp that the value's source gave it, if any.
        server_time: The timestamp that the server gave it, if any.
        is_single_precision: Whether the node's type is Float.
    """

    value: np.ndarray
    status: str
    source_time: datetime.datetime | None
    server_time: datetime.datetime | None
    is_single_precision: bool

    @property
    def as_entered(self) -> np.ndarray:
        """The decimal that an operator typed: 0.7, where single precision holds 0.699999988."""
        if self.is_single_precision:
            return self.value.astype(np.float32).astype(str).astype(float)
        return self.value

    def differs_from(self, other: Reading) -> bool:
        return not np.array_equal(self.value, other.value, equal_nan=True)

    def is_newer_than(self, earlier: Reading) -> bool:
        """Whether the node was updated since an earlier reading, by timestamp or else by value."""
        if self.source_time is None or earlier.source_time is None:
            return self.differs_from(earlier)
        return self.source_time > earlier.source_time

    def is_stamped_after(self, other: Reading) -> bool:
        """Whether this node was updated after another node. Without timestamps it is False.

        Some servers give a written value no source timestamp. Then the server's are compared.
        """
        if self.source_time and other.source_time:
            return self.source_time > other.source_time
        if self.server_time and other.server_time:
            return self.server_time > other.server_time
        return False


Readings = Mapping[str, Reading]
"""The answer to one read request, by node id."""


@contextlib.contextmanager
def _password_hidden_from_log() -> Iterator[None]:
    """Drop the login request from asyncua's log, which shows each request at the level DEBUG."""

    def has_no_password(record: logging.LogRecord) -> bool:
        return "ActivateSessionRequest" not in record.getMessage()

    logger = logging.getLogger("asyncua.client.ua_client.UASocketProtocol")
    logger.addFilter(has_no_password)
    try:
        yield
    finally:
        logger.removeFilter(has_no_password)


class Connection:
    """An open session, for a fixed set of nodes.

    Args:
        url: The server's endpoint.
        credentials: How to log in.
        node_ids: All nodes that will be read or written.
        namespaces: The server's namespace URIs in the first session, or empty if this is the first.
            A server may renumber them as it restarts, and an index must keep its first meaning.

    Attributes:
        namespaces: The URIs of the first session, to pass to the next.

    Raises:
        ModelError: If asyncua is not installed.
        DataError: If the login is refused, or a node id or a certificate is invalid.
        ConnectionLostError: If the server does not answer.
    """

    def __init__(
        self, url: str, credentials: Credentials, node_ids: Sequence[str], namespaces: Sequence[str]
    ) -> None:
        try:
            from asyncua import sync, ua
        except ImportError:
            raise ModelError('OPC UA needs an extra: pip install ".[opcua]"') from None
        self._ua = ua
        self._url = url
        self._is_first_session = not namespaces
        self._event_loop = sync.ThreadLoop(timeout=_CALL_TIMEOUT)
        self._event_loop.daemon = True  # an open session must not keep the program from exiting
        self._event_loop.start()
        # asyncua's watchdog uses its interval as the timeout of its own request.
        self._client = sync.Client(
            url,
            timeout=_REQUEST_TIMEOUT,
            tloop=self._event_loop,
            watchdog_intervall=_REQUEST_TIMEOUT,
        )
        try:
            self._set_credentials(credentials)
            with self._errors_classified("the connection"), _password_hidden_from_log():
                self._client.connect()
                current_namespaces = self._client.get_namespace_array()
                self.namespaces = list(namespaces or current_namespaces)
                self._nodes = {text: self._resolve(text, current_namespaces) for text in node_ids}
                self._types = self._declared_types()
        except BaseException:
            self.close()
            raise

    def _set_credentials(self, credentials: Credentials) -> None:
        from asyncua.crypto import security_policies
        from cryptography import x509

        client = self._client
        if credentials.user is not None:
            client.set_user(credentials.user)
            client.set_password(credentials.password or "")
        if credentials.certificate is None:
            return
        try:
            client.set_security(
                security_policies.SecurityPolicyBasic256Sha256,
                str(credentials.certificate),
                str(credentials.private_key),
                credentials.key_password,
                str(credentials.server_certificate),
            )
            encoded = client.aio_obj.security_policy.host_certificate
            certificate = x509.load_der_x509_certificate(encoded)
        except (OSError, ValueError, TypeError) as error:
            raise DataError(f"The certificates or the key cannot be read: {error}") from None
        # Servers check that the client's application URI is the one in its certificate.
        with contextlib.suppress(x509.ExtensionNotFound, IndexError):
            names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
            uris = names.value.get_values_for_type(x509.UniformResourceIdentifier)
            client.application_uri = uris[0]

    @contextlib.contextmanager
    def _errors_classified(self, subject: str) -> Iterator[None]:
        """Turn a failure into `DataError` if it is permanent, and else `ConnectionLostError`."""
        try:
            yield
        except (OSError, concurrent.futures.CancelledError, self._ua.UaError) as error:
            description = f"{type(error).__name__} {error}"
            permanent_words = list(_ACCOUNT_ERROR_WORDS)
            if self._is_first_session:
                permanent_words += _SECURITY_ERROR_WORDS
            if any(word in description for word in permanent_words):
                raise DataError(f"{self._url} refuses {subject}: {error}") from None
            raise ConnectionLostError(
                f"No answer from {self._url}: {description}".strip()
            ) from None

    def _resolve(self, text: str, current_namespaces: list[str]) -> SyncNode:
        """Find the node for an id such as "ns=2;s=Purity" or "nsu=urn:plc;s=Purity"."""
        uri = None
        identifier = text
        if isinstance(text, str) and (match := re.fullmatch(r"nsu=(.*?);([isgb]=.*)", text, re.S)):
            uri = match[1].replace("%3B", ";").replace("%25", "%")
            identifier = match[2]
        try:
            node_id = self._ua.NodeId.from_string(identifier)
        except (self._ua.UaError, AttributeError):
            raise DataError(f"{text!r} is no node id. Write it like 'ns=2;s=Purity'.") from None
        index = node_id.NamespaceIndex
        if uri is None and _FIRST_MOVABLE_NAMESPACE <= index < len(self.namespaces):
            uri = self.namespaces[index]
        if uri is None:
            return self._client.get_node(node_id)
        if uri not in current_namespaces:
            # A server that is restarting may not have loaded the namespace yet.
            error = DataError if self._is_first_session else ConnectionLostError
            raise error(
                f"{self._url} has no namespace {uri!r}. It has {listing(current_namespaces)}."
            )
        current_id = self._ua.NodeId(node_id.Identifier, current_namespaces.index(uri))
        return self._client.get_node(current_id)

    def _declared_types(self) -> dict[str, VariantType]:
        """Read the nodes' data types, where they are built in. A null value would show no type."""
        ua = self._ua
        answers = self._client.read_attributes(list(self._nodes.values()), ua.AttributeIds.DataType)
        types = {}
        for node, answer in zip(self._nodes, answers, strict=True):
            type_id = answer.Value.Value if answer.StatusCode.is_good() and answer.Value else None
            if type_id is None:
                continue
            if type_id.NamespaceIndex == 0 and type_id.Identifier <= _LAST_BUILT_IN_TYPE:
                types[node] = ua.VariantType(type_id.Identifier)
        return types

    def type_of(self, node: str) -> str:
        """Return the name of a node's variant type, or "Double" while that is not known."""
        return self._types.get(node, self._ua.VariantType.Double).name

    def _check_session(self, statuses: Iterable[str]) -> None:
        for status in statuses:
            if status.startswith(_SESSION_ENDED_STATUSES):
                raise ConnectionLostError(f"{self._url} has ended the session: {status}")

    def read(self) -> Readings:
        """Read all nodes in one request, so that the values belong together."""
        with self._errors_classified("to read"):
            answers = self._client.read_attributes(list(self._nodes.values()))
        self._check_session(answer.StatusCode.name for answer in answers)
        return {
            node: self._as_reading(node, answer)
            for node, answer in zip(self._nodes, answers, strict=True)
        }

    def _as_reading(self, node: str, answer: DataValue) -> Reading:
        variant = answer.Value
        value = np.full(1, np.nan)
        status = answer.StatusCode.name
        if variant is not None and variant.Value is not None and answer.StatusCode.is_good():
            # An abstract or a derived data type shows its variant type only through a value.
            self._types.setdefault(node, variant.VariantType)
            try:
                numbers = np.array(variant.Value, float, ndmin=1)
            except (TypeError, ValueError):
                status = NOT_NUMERIC
            else:
                if numbers.size:
                    value = np.where(np.isfinite(numbers), numbers, np.nan)
        return Reading(
            value,
            status,
            source_time=answer.SourceTimestamp,
            server_time=answer.ServerTimestamp,
            is_single_precision=self.type_of(node) == "Float",
        )

    def write(self, values: Mapping[str, WrittenValue]) -> dict[str, str]:
        """Write values by node in one request, and return the status of each that was refused."""
        if not values:
            return {}
        nodes = [self._nodes[node].aio_obj for node in values]
        data_values = [self._as_data_value(node, value) for node, value in values.items()]
        try:
            with self._errors_classified("to write"):
                # False asks for each node's status, instead of an exception for the first bad one.
                request = self._client.aio_obj.write_values(nodes, data_values, False)
                statuses = self._event_loop.post(request)
        except DataError as error:  # the account may not write at all
            return dict.fromkeys(values, str(error))
        refusals = {
            node: status.name
            for node, status in zip(values, statuses, strict=True)
            if not status.is_good()
        }
        if len(refusals) == len(values):
            self._check_session(refusals.values())
        return refusals

    def _as_data_value(self, node: str, value: WrittenValue) -> DataValue:
        """Wrap a value in the node's own type, since a server need not convert it."""
        ua = self._ua
        type_name = self.type_of(node)
        content = ua.LocalizedText(value) if type_name == "LocalizedText" else value
        return ua.DataValue(ua.Variant(content, ua.VariantType[type_name]))

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the server may be gone
            self._client.disconnect()
        if self._event_loop.is_alive():
            self._event_loop.stop()
