"""One connection to the broker, driven by its owner's thread.

Each has a paho client of its own, so nothing of a lost connection is sent behind our back.
"""

import logging
import select
import threading
from collections.abc import Callable
from functools import partial
from math import inf
from time import monotonic
from typing import Any, NamedTuple, cast

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from edge.config import Broker
from edge.mqtt.client import CONNECT_TIMEOUT, Publisher, make_client
from edge.mqtt.habits import Habits
from edge.mqtt.sender import RECEIPT_WITHIN, Outgoing, Receipt, Sender, packet_size

log = logging.getLogger(__name__)

KEEPALIVE = 10  # seconds between our pings, whatever the broker would allow
SILENCE = 2 * KEEPALIVE
MAX_LAG = 30.0  # of a ping's answer behind other traffic; commands would all be late
FIRST_PATIENCE = 1.0
STORED_WITHIN = 2.0  # of a subscription, the broker has sent the retained messages that it had
WINDOW = 20  # publishes not yet acknowledged
MAX_INCOMING = 16 << 20  # an MQTT 5 broker drops larger messages for us
MAX_READS = 100  # in one pass, so that a flood coming in does not keep records from going out
UNSUPPORTED_VERSION, PACKET_TOO_LARGE, NO_RETAIN = 0x84, 0x95, 0x9A
LOGIN_REFUSED = (0x86, 0x87)


class Will(NamedTuple):
    topic: str
    payload: bytes
    retain: bool


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    #: The earliest monotonic time at which it can have come in, and the latest.
    arrived: float
    read: float = -inf
    #: It was published just now, even if it has the retain flag.
    live: bool = False

    def as_stop(self) -> "Incoming":
        """Doubt about its age counts against any other command, and in favour of a stop."""
        retained = self.retained and not self.live
        return self._replace(retained=retained, arrived=max(self.arrived, self.read))


class BrokerError(Exception):
    """There is no connection any more. The message names the cause."""


class Unfit(BrokerError):
    """We left a broker that answers. Another, if there is one, may serve better."""


class _VersionRefused(BrokerError):
    pass


class _NoRetain(BrokerError):
    pass


class _NoAnswer(BrokerError):
    pass


def dial(
    broker: Broker, client_id: str, will: Will | None = None, habits: Habits | None = None
) -> "Connection":
    """To the first of the broker's URLs that answers."""
    causes: list[str] = []
    for choice in broker.choices:
        try:
            return _dial(choice, client_id, will, habits or Habits(broker.max_packet))
        except BrokerError as error:
            causes.append(f"{choice.address}: {error}" if causes else str(error))
    raise BrokerError(". ".join(causes))


def _dial(broker: Broker, client_id: str, will: Will | None, habits: Habits) -> "Connection":
    def connect(five: bool, patience: float = CONNECT_TIMEOUT) -> Connection:
        try:
            return Connection(broker, client_id, will, five, patience, habits=habits)
        except _NoRetain:
            habits.retains = False
            return Connection(broker, client_id, will, five, patience, habits=habits)

    if broker.version != "auto":
        return connect(broker.version == "5")
    try:
        return connect(True, FIRST_PATIENCE)
    except _VersionRefused:
        return connect(False)
    except _NoAnswer:
        # Some old brokers hang up on MQTT 5 or stay silent, but so does a new one that restarts.
        # 3.1.1 cannot tell of a refused publish, so take it only if 5 fails while 3.1.1 works.
        began = monotonic()
        connect(False).close()
    try:
        return connect(True, FIRST_PATIENCE + 5 * (monotonic() - began))
    except _NoAnswer:
        return connect(False)


class Connection:
    def __init__(
        self,
        broker: Broker,
        client_id: str,
        will: Will | None,
        five: bool,
        patience: float,
        *,
        habits: Habits | None = None,
    ) -> None:
        self.five = five
        self.habits = habits = habits or Habits(broker.max_packet)
        self.retains = broker.retain and habits.retains
        #: It ended on a message that the broker would not have.
        self.ended_by_message = False
        #: The owner lets go of it only while it sleeps.
        self._in_use = threading.Lock()
        self._in_use.acquire()
        self._inbox: list[Incoming] = []
        self._answers: list[tuple[int, ReasonCode]] = []
        self._accepted: tuple[ReasonCode, Any] | None = None
        self._cause = "the broker closed the connection"
        self._too_large = False
        self._end: BrokerError | None = None
        self._quiet_at = self._read_at = monotonic()
        self._stored_until = inf
        #: When bytes last came from the broker, which they do at least once per keep-alive.
        self.heard_at = 0.0
        client = cast(Publisher, make_client(broker, client_id, five, kind=Publisher))
        self._client = client
        self._sender = Sender(client, habits)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_answer, client.on_subscribe = self._on_answer, self._on_subscribe
        client.on_message, client.on_log = self._on_message, self._on_log
        retained_will = bool(will and will.retain and self.retains)
        if will:
            client.will_set(will.topic, will.payload, qos=1, retain=retained_will)
        try:
            limits = self._connect(broker, patience, retained_will)
        except BrokerError:
            self.abandon()
            raise
        client.on_log = None
        self._window = min(WINDOW, getattr(limits, "ReceiveMaximum", WINDOW))
        self._ping_every = min(KEEPALIVE, getattr(limits, "ServerKeepAlive", 0) / 2 or KEEPALIVE)
        self.retains &= bool(getattr(limits, "RetainAvailable", 1))
        habits.announce(getattr(limits, "MaximumPacketSize", None))

    @property
    def room(self) -> int:
        """How many more publishes may be made now."""
        return self._window - len(self._sender.unconfirmed) if self.writable else 0

    @property
    def writable(self) -> bool:
        """Whether a publish at QoS 0, which needs no `room`, would go out at once."""
        return not (self._sender.queue or self._client.want_write() or self._end)

    @property
    def settled(self) -> bool:
        return self.writable and not self._sender.unconfirmed

    def watch_taken(self, watcher: Callable[[str, bool], None]) -> None:
        """It gets the topic of each publish taken, and False if it had no subscriber."""
        self._sender.on_taken = watcher

    def subscribe(self, topic: str, receipt: Receipt) -> None:
        if self.five:  # so that a retained message is known as such even when it comes live
            options = SubscribeOptions(qos=1, retainAsPublished=True)
            mid = self._client.subscribe(topic, options=options)[1]
        else:
            mid = self._client.subscribe(topic, qos=1)[1]
        if mid is not None:
            self._stored_until = inf
            self._sender.expect(mid, topic, receipt)

    def publish(
        self, topic: str, payload: bytes, receipt: Receipt | None = None, retain: bool = False
    ) -> None:
        """At QoS 1 with a `receipt`, else at QoS 0."""
        if refusal := self.offer(topic, payload, receipt, retain):
            (receipt or partial(log.error, "the broker refuses %r: %s", topic))(refusal)

    def offer(
        self, topic: str, payload: bytes, receipt: Receipt | None = None, retain: bool = False
    ) -> str | None:
        """As `publish`, but a refusal that is known beforehand is returned, and nothing is sent."""
        size = packet_size(topic, payload)
        if not (refusal := self.habits.refusal(topic, size)):
            self._sender.publish(Outgoing(topic, payload, size, receipt, retain and self.retains))
        return refusal

    def refusal(self, topic: str, payload: bytes) -> str | None:
        """Why the broker is known not to take this."""
        return self.habits.refusal(topic, packet_size(topic, payload))

    too_large = refusal

    def pump(self, timeout: float, wake: int | None = None) -> list[Incoming]:
        """Wait for the broker or the descriptor `wake`, call the receipts, return what came in.

        What came just before the end, a stop perhaps, is returned; the next call raises.
        """
        if self._end is None:
            try:
                self._exchange(timeout, wake)
            except BrokerError as error:
                self._end = error
                self.ended_by_message = self._sender.find_fault(str(error), self._too_large)
        if self._end and not self._inbox:
            raise self._end
        inbox, self._inbox = self._inbox, []
        return inbox

    def borrow(self, speak: Callable[[], bool]) -> bool:
        """From any thread: call `speak`, which may publish, if the owner sleeps in `pump`.

        Unless this returns True, as `speak` did, wake the owner: something is left for it to do.
        """
        if not self._in_use.acquire(blocking=False):
            return False
        try:
            return speak() and self.writable and self._client.socket() is not None
        finally:
            self._in_use.release()

    def close(self, with_will: bool = False) -> None:
        """Say goodbye, so that the broker drops the will. MQTT 5 can ask for it all the same."""
        asked = ReasonCode(PacketTypes.DISCONNECT, identifier=4)
        self._client.disconnect(asked if with_will and self.five else None)
        self.abandon()

    def abandon(self) -> None:
        if sock := self._client.socket():
            sock.close()

    def _connect(self, broker: Broker, patience: float, retained_will: bool) -> Any:
        try:
            if self.five:
                ours = Properties(PacketTypes.CONNECT)
                ours.MaximumPacketSize = MAX_INCOMING
                self._client.connect(*broker.address, KEEPALIVE, clean_start=True, properties=ours)
            else:
                self._client.connect(*broker.address, KEEPALIVE)
        except paho.WebsocketConnectionError as error:
            raise BrokerError(f"{error}; check the scheme, port and path of url") from None
        except OSError as error:
            if why := getattr(error, "verify_message", None):  # of `ssl`, which may not be loaded
                mend = "check ca_file, the host in url, and this machine's clock"
                raise BrokerError(f"its certificate is not trusted: {why}; {mend}") from None
            raise BrokerError(str(error.strerror or error)) from None
        reason, limits = self._await_connack(patience, retained_will)
        if reason.value == UNSUPPORTED_VERSION:
            raise _VersionRefused("it does not speak this version of MQTT")
        if reason.value == NO_RETAIN:
            raise _NoRetain("it has no retained messages; set retain = false")
        if reason.is_failure:
            mend = "; check username and password_file" * (reason.value in LOGIN_REFUSED)
            raise BrokerError(f"it refused the connection: {reason}{mend}")
        if getattr(limits, "MaximumQoS", 1) < 1:
            raise BrokerError("it does not offer QoS 1, which records need")
        return limits

    def _await_connack(self, patience: float, retained_will: bool) -> tuple[ReasonCode, Any]:
        deadline = monotonic() + patience
        while self._accepted is None:
            if (left := deadline - monotonic()) <= 0:
                raise _NoAnswer("it does not answer; is this an MQTT port?")
            try:
                self._transfer(left, None)
            except BrokerError as error:
                if self._accepted is None:
                    mend = "check the scheme of url, and cert_file"
                    mend += "; a broker without retain needs retain = false" * retained_will
                    raise _NoAnswer(f"{error}; {mend}") from None
        return self._accepted

    def _exchange(self, timeout: float, wake: int | None) -> None:
        sender = self._sender
        try:
            self._transfer(timeout, wake)
        finally:
            answers, self._answers = self._answers, []
            for mid, reason in answers:
                sender.answer(mid, reason)
        now = monotonic()
        lag = now - sender.pinged_at if self._client.awaits_pong else 0
        if lag > MAX_LAG or (lag > KEEPALIVE and now - self._read_at > SILENCE):
            raise BrokerError(f"it has not answered for {SILENCE} s; check the network")
        sender.tend()
        if sender.withheld:
            raise Unfit(
                f"it has not acknowledged a message for {RECEIPT_WITHIN:g} s; "
                "check its quotas and limits, or lower catch_up_rate"
            )
        if now - sender.pinged_at >= self._ping_every:
            sender.ping()

    def _socket(self) -> Any:
        if (sock := self._client.socket()) is None:
            raise BrokerError(self._cause)
        return sock

    def _transfer(self, timeout: float, wake: int | None) -> None:
        sock, client = self._socket(), self._client
        if not self._read_waiting() and self._sleep(sock.fileno(), timeout, wake):
            self._read_waiting()
        if client.want_write():
            client.loop_write()
        self._socket()

    def _sleep(self, sock: int, timeout: float, wake: int | None) -> bool:
        """True if the broker has sent something."""
        writers = [sock] * self._client.want_write()
        if wake is None:
            return bool(select.select([sock], writers, [], timeout)[0])
        self._in_use.release()
        try:
            return sock in select.select([sock, wake], writers, [], timeout)[0]
        except OSError:  # a borrower has just found the connection closed
            return False
        finally:
            self._in_use.acquire()

    def _read_waiting(self) -> bool:
        for reads in range(MAX_READS):
            sock, now = self._socket(), monotonic()
            if not (self._client.has_unread or select.select([sock], [], [], 0)[0]):
                # What comes after this cannot be older, even if the process is frozen meanwhile.
                self._quiet_at = now
                return reads > 0
            self.heard_at, self._read_at = self._quiet_at, now
            if self._client.loop_read() == MQTTErrorCode.MQTT_ERR_PROTOCOL:
                self._cause = (
                    "it sent what MQTT does not allow, as Mosquitto does for a publish over its "
                    "message_size_limit"
                )
        return True

    def _on_connect(self, _c: Any, _u: Any, _flags: Any, reason: ReasonCode, limits: Any) -> None:
        self._accepted = reason, limits

    def _on_disconnect(self, _c: Any, _u: Any, flags: Any, reason: ReasonCode, _p: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self._cause = f"the connection ended: {reason}"
            self._too_large = reason.value == PACKET_TOO_LARGE

    def _on_answer(self, mid: int, reason: ReasonCode) -> None:
        self._answers.append((mid, reason))

    def _on_subscribe(self, _c: Any, _u: Any, mid: int, reasons: list[ReasonCode], _p: Any) -> None:
        self._stored_until = monotonic() + STORED_WITHIN
        self._answers.append((mid, reasons[0]))

    def _on_message(self, _c: Any, _u: Any, message: paho.MQTTMessage) -> None:
        # While a ping is unanswered, the path may have held this message for as long.
        held_since = self._sender.pinged_at if self._client.awaits_pong else inf
        arrived = min(self._quiet_at, held_since)
        body, live = bytes(message.payload), arrived > self._stored_until
        self._inbox.append(
            Incoming(message.topic, body, message.retain, arrived, monotonic(), live)
        )

    def _on_log(self, _c: Any, _u: Any, level: int, text: str) -> None:
        """paho tells of a TLS alert, as for a refused client certificate, only in its log."""
        if level == paho.MQTT_LOG_ERR:
            self._cause = text
