"""The tables of the config file. Each key is declared once, with its doc and default."""

from typing import Annotated, Literal

from msgspec import Meta

from protocols.declaration import Parity, Table

Text = Annotated[str, Meta(pattern=r"^[^\x00-\x1f]+\Z", extra={"must_be": "one line of text"})]
Unit = Annotated[
    Annotated[int, Meta(ge=1, le=247)] | None,
    Meta(description="Without one, the device is not on Modbus."),
]
Commands = Annotated[
    tuple[Text, ...], Meta(description='The commands that it takes; `["*"]` for all.')
]


class BridgeTable(Table, frozen=True, kw_only=True):
    name: Annotated[Text, Meta(description="This box's level in the MQTT topics.")]
    state_dir: Annotated[Text, Meta(description="Where the store lies.")] = "/var/lib/plantbridge"
    outbox_mb: Annotated[
        float, Meta(ge=0.01, le=65536, description="MiB of records held for the broker.")
    ] = 256


class MqttTable(Table, frozen=True, kw_only=True):
    url: Annotated[Text, Meta(description="`mqtt://host:1883` or `mqtts://host:8883`.")]
    prefix: Annotated[Text, Meta(description="First levels of every topic.")] = "plantbridge"
    username: Annotated[Text | None, Meta(description="Name to log in with.")] = None
    password_file: Annotated[Text | None, Meta(description="File that holds the password.")] = None
    ca_file: Annotated[
        Text | None, Meta(description="Authorities to trust, instead of the system's.")
    ] = None
    cert_file: Annotated[Text | None, Meta(description="Client certificate, PEM.")] = None
    key_file: Annotated[Text | None, Meta(description="Its key, without a passphrase.")] = None
    client_id: Annotated[Text | None, Meta(description="Instead of `<prefix>-<name>`.")] = None
    version: Annotated[
        Literal["auto", "5", "3.1.1"], Meta(description="`auto` is 5 where the broker has it.")
    ] = "auto"
    json: Annotated[bool, Meta(description="False leaves the broker to Sparkplug alone.")] = True


class SparkplugTable(Table, frozen=True, kw_only=True):
    group: Annotated[Text, Meta(description="The group id.")]
    node: Annotated[Text | None, Meta(description="The edge node id; default: `name`.")] = None
    primary_host: Annotated[
        Text | None, Meta(description="Publish only while this host is online.")
    ] = None
    hold: Annotated[
        float, Meta(ge=0, le=600, description="Seconds that a sent record is kept for a replay.")
    ] = 60


class WebTable(Table, frozen=True, kw_only=True):
    listen: Annotated[Text, Meta(description="`host:port`.")] = "127.0.0.1:8080"
    password_file: Annotated[
        Text | None, Meta(description="File that holds the page's password.")
    ] = None


class PortTable(Table, frozen=True, kw_only=True):
    local_echo: Annotated[bool, Meta(description="The adapter hears what it sends.")] = False
    rs485: Annotated[bool, Meta(description="Let the kernel switch direction by RTS.")] = False
    rs485_rts: Annotated[
        Literal["high", "low"], Meta(description="Level of RTS while sending.")
    ] = "high"


class LineTable(PortTable, frozen=True, kw_only=True):
    serial: Annotated[
        Text | None, Meta(description="A port, `socket://host:port` or `rfc2217://host:port`.")
    ] = None
    udp: Annotated[Text | None, Meta(description="`host:port` of the equipment.")] = None
    tcp: Annotated[Text | None, Meta(description="`host:port` of the equipment.")] = None
    folder: Annotated[Text | None, Meta(description="A folder shared with the equipment.")] = None
    baud: Annotated[
        Annotated[int, Meta(ge=50, le=921600)] | None, Meta(description="Default: the protocol's.")
    ] = None
    parity: Annotated[Parity | None, Meta(description="Default: the protocol's.")] = None
    local_port: Annotated[
        Annotated[int, Meta(ge=1, le=65535)] | None,
        Meta(description="The UDP port to send from. Several lines may share one."),
    ] = None
    mount: Annotated[Text | None, Meta(description="The mount point that the folder lies on.")] = (
        None
    )


class RtuTable(PortTable, frozen=True, kw_only=True):
    serial: Annotated[Text, Meta(description="A port, or a device server's URL.")]
    baud: Annotated[int, Meta(ge=300, le=921600, description="The master's speed.")] = 19200
    parity: Annotated[Parity, Meta(description="The master's parity.")] = "even"
    allow_write: Annotated[bool, Meta(description="Whether the master may give commands.")] = False


class ModbusTable(Table, frozen=True, kw_only=True):
    listen: Annotated[
        Text | None, Meta(description="`host:port`; without it and `rtu`, `127.0.0.1:5020`.")
    ] = None
    rtu: Annotated[RtuTable | None, Meta(description="Serve on a serial port too.")] = None
    allow_read: Annotated[
        tuple[Text, ...] | None, Meta(description="Networks that may read. Default: all.")
    ] = None
    max_connections: Annotated[int, Meta(ge=1, le=256, description="Further ones are closed.")] = 32
    idle_timeout: Annotated[
        float, Meta(ge=1, le=86400, description="Seconds until a silent connection is closed.")
    ] = 120
    allow_write: Annotated[
        tuple[Text, ...], Meta(description="Networks that may write, as `10.0.0.0/24`.")
    ] = ()
    word_order: Annotated[
        Literal["high_first", "low_first"], Meta(description="Of values wider than a register.")
    ] = "high_first"
    serve_stale: Annotated[
        bool, Meta(description="Answer with the last values while a device is not `good`.")
    ] = False


class DeviceTable(Table, frozen=True, kw_only=True):
    """The keys of every device. Its protocol adds its own."""

    protocol: Annotated[Text, Meta(description="What the equipment speaks.")]
    line: Annotated[Text, Meta(description="The name of its line.")]
    modbus_unit: Unit = None
    commands: Commands = ()
