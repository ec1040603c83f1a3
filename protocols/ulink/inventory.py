"""The last reading of each configured material, as points and alarms."""

from protocols.declaration import Value
from protocols.errors import FrameError
from protocols.ulink import messages
from protocols.ulink.messages import Answer, Request
from protocols.ulink.records import Stock, read_stock
from protocols.ulink.schema import STOCK_FIGURES
from protocols.ulink.settings import MATERIAL, Settings, same_name


class Inventory:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        #: None for a material that the plant does not know.
        self._stock: dict[str, Stock | None] = {}

    def request(self, material: str) -> Request:
        return messages.inventory(MATERIAL.write("material", material, self._settings.encoding))

    def take(self, material: str, answer: Answer) -> Stock | None:
        """None if the plant does not know it. Raises `FrameError` if the answer does not tell."""
        if answer.data is not None:
            name, stock = read_stock(self._settings.decode(answer.data))
            if stock and not same_name(name, material):
                raise FrameError(f'the answer is about "{name[:20]}"')
        elif answer.status.code == "C":
            stock = None
        else:
            raise FrameError(f"the answer is only {answer.status}")
        if material in self._settings.materials:
            self._stock[material] = stock
        return stock

    def forget(self, material: str) -> None:
        """An old figure must not stand among current ones."""
        if self._stock.get(material):
            del self._stock[material]

    def points(self) -> dict[str, Value]:
        return {
            f"{figure}_{n}": getattr(stock, figure)
            for n, material in enumerate(self._settings.materials, 1)
            if (stock := self._stock.get(material))
            for figure in (*STOCK_FIGURES, "unit")
            if getattr(stock, figure) is not None
        }

    def alarms(self) -> dict[str, str]:
        unknown = [m for m in self._settings.materials if self._stock.get(m, True) is None]
        return {"unknown_material": f"the plant has no {', '.join(unknown)}"} if unknown else {}
