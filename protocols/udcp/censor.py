"""Keeps the service password out of the driver's texts. Its error log repeats every command."""

import re
from collections import deque

from msgspec.structs import replace

from protocols.udcp.books import Work
from protocols.udcp.wire import Message, Result

REMEMBERED = 16
HIDDEN = "***"
_LEADS_TO_SECRET = re.compile(r"(SHOWSERVICEWINDOW|password).+", re.IGNORECASE | re.DOTALL)


class Censor:
    def __init__(self) -> None:
        self._passwords: deque[str] = deque(maxlen=REMEMBERED)

    def learn(self, password: str) -> None:
        for form in {password, password.replace('"', '""')}.difference(self._passwords):
            self._passwords.append(form)

    def message(self, message: Message, work: Work | None) -> Message:
        text = self._text(message.text, work)
        parameters = (
            HIDDEN if each in message.text and each not in text else self._text(each, work)
            for each in message.parameters
        )
        return replace(message, text=text, parameters=tuple(parameters))

    def result(self, result: Result, work: Work | None) -> Result:
        return replace(
            result,
            message=self._text(result.message, work),
            error_log=tuple(_cut(self._hide(text)) for text in result.error_log),
            features=tuple(self._hide(text, as_word=True) for text in result.features),
            version=tuple(self._hide(text, as_word=True) for text in result.version),
        )

    def _text(self, text: str, work: Work | None) -> str:
        """A text that came during `work`. After a restart no password is known."""
        if text and work and work.has_password:
            return self._hide(text) if self._passwords else HIDDEN
        # A driver may come back to it later. A short password must not eat into other words.
        return _cut(self._hide(text, as_word=True))

    def _hide(self, text: str, as_word: bool = False) -> str:
        for password in sorted(self._passwords, key=len, reverse=True):
            pattern = rf"(?<!\w){re.escape(password)}(?!\w)" if as_word else re.escape(password)
            text = re.sub(pattern, HIDDEN, text, flags=re.IGNORECASE)
        return text


def _cut(text: str) -> str:
    return _LEADS_TO_SECRET.sub(rf"\1 {HIDDEN}", text)
