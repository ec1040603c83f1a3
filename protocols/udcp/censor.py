"""Keeps the service password out of the driver's texts. Its error log repeats every command."""

import re
from collections import deque

from msgspec.structs import replace

from protocols.udcp.books import Work
from protocols.udcp.wire import Result

REMEMBERED = 16
HIDDEN = "***"
_LEADS_TO_SECRET = re.compile(r"(SHOWSERVICEWINDOW|password).+", re.IGNORECASE | re.DOTALL)


class Censor:
    def __init__(self) -> None:
        self._passwords: deque[str] = deque(maxlen=REMEMBERED)

    def learn(self, password: str) -> None:
        for form in {password, password.replace('"', '""')}.difference(self._passwords):
            self._passwords.append(form)

    def text(self, text: str, work: Work | None) -> str:
        """A text about the command `work`. After a restart its password is not known."""
        if not (text and work and work.has_password):
            return text
        return self._hide(text) if self._passwords else HIDDEN

    def result(self, result: Result, work: Work | None) -> Result:
        log = (_LEADS_TO_SECRET.sub(rf"\1 {HIDDEN}", self._hide(t)) for t in result.error_log)
        return replace(result, message=self.text(result.message, work), error_log=tuple(log))

    def _hide(self, text: str) -> str:
        for password in sorted(self._passwords, key=len, reverse=True):
            text = re.sub(re.escape(password), HIDDEN, text, flags=re.IGNORECASE)
        return text
