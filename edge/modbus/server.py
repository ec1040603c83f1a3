"""The Modbus TCP server. This is the only module that knows pymodbus."""

import asyncio
import logging
import socket
import threading
from functools import partial

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from edge.config import ModbusConfig
from edge.modbus import layout
from edge.modbus.unit import Unit
from edge.runtime import Bridge

log = logging.getLogger(__name__)

FUNCTIONS = (3, 4)
ANY_OTHER_UNIT = 0


class ModbusFace:
    def __init__(self, config: ModbusConfig, bridge: Bridge) -> None:
        self._listen = config.listen
        self._units = {
            device.config.modbus_unit: Unit(device, config)
            for device in bridge.devices.values()
            if device.config.modbus_unit
        }
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="modbus", daemon=True)
        self._server: ModbusTcpServer | None = None
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it logs every bad request

    def start(self) -> None:
        """Raises `OSError` if the address cannot be had."""
        family = socket.AF_INET6 if ":" in self._listen.host else socket.AF_INET
        socket.create_server(self._listen, family=family).close()  # pymodbus would hide the cause
        self._loop.run_until_complete(self._open())
        self._thread.start()
        log.info("Modbus TCP on %s", self._listen)

    def stop(self) -> None:
        if self._server:
            closing = asyncio.run_coroutine_threadsafe(self._server.shutdown(), self._loop)
            closing.result(timeout=2)
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join(1)

    async def _open(self) -> None:
        units: dict[int, Unit | None] = {ANY_OTHER_UNIT: None, **self._units}
        devices = [
            SimDevice(
                number,
                SimData(0, count=layout.SIZE, datatype=DataType.REGISTERS),
                action=partial(_serve, unit),
            )
            for number, unit in units.items()
        ]
        server = ModbusTcpServer(devices, address=self._listen)
        server.decoder.pdu_table = {code: server.decoder.pdu_table[code] for code in FUNCTIONS}
        if not await server.listen():
            raise OSError(0, "the address is not available")
        self._server = server


async def _serve(
    unit: Unit | None,
    _function: int,
    _first: int,
    address: int,
    count: int,
    registers: list[int],
    _written: list[int] | list[bool] | None,
) -> ExcCodes | None:
    if unit is None:
        return ExcCodes.GATEWAY_PATH_UNAVIABLE
    if address + count > layout.SIZE:
        return ExcCodes.ILLEGAL_ADDRESS
    if (words := unit.read(address, count)) is None:
        return ExcCodes.GATEWAY_NO_RESPONSE
    registers[address : address + count] = words
    return None
