"""What the clients of stores and schema registries share: secret passwords, and retries."""

import logging
import re
import time
from collections.abc import Callable
from typing import TypeVar
from urllib.parse import unquote, urlsplit

from beam_csm.errors import OptionError
from beam_csm.io.errors import ServerError

T = TypeVar("T")

RETRY_SECONDS = 120
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 5
_LOGGER = logging.getLogger(__name__)


class Server:
    """A URL that may hold a password, which no message about it may show.

    Attributes:
        name: the URL without its user, password and parameters.
    """

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            # Otherwise a part of the password would pass for a host or a path, and be shown.
            if url.count("@") > ("@" in parts.netloc) or "#" in url:
                raise ValueError
        except ValueError:
            raise OptionError(
                "a server's URL is not valid. In a password, write @ as %40, / as %2F, ? as %3F, "
                "# as %23, [ as %5B and ] as %5D"
            ) from None
        self.name = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
        passwords = [parts.password, *re.findall(r"password=([^&]*)", parts.query)]
        self._secrets = [form for text in passwords if text for form in (text, unquote(text))]

    def call(
        self, action: Callable[[], T], may_pass: Callable[[Exception], bool], seconds: float
    ) -> T:
        """Repeats an action for up to `seconds`, while it fails in a way that may pass."""
        deadline, pause = time.monotonic() + seconds, _FIRST_PAUSE_SECONDS
        while True:
            try:
                return action()
            except (OptionError, MemoryError):
                raise
            except Exception as error:
                cause, is_worth_retrying = " ".join(str(error).split()), may_pass(error)
            # This lies outside the handler, so that no traceback leads to the client's own error.
            for secret in self._secrets:
                cause = cause.replace(secret, "***")
            if not is_worth_retrying or time.monotonic() + pause > deadline:
                raise ServerError(f"{self.name}: {cause}")
            if pause == _FIRST_PAUSE_SECONDS:
                _LOGGER.warning(f"{self.name}: {cause}. Trying again for {seconds:g} s")
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
