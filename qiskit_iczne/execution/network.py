"""Tell network failures from the service's refusals, and retry requests that may yet succeed."""

import logging
import random
import time
from collections.abc import Callable
from typing import TypeVar

from qiskit_ibm_runtime.api.exceptions import RequestsApiError

logger = logging.getLogger(__name__)
Answer = TypeVar("Answer")

#: The seconds to wait after a request first fails.
FIRST_PAUSE = 0.25
#: The pause doubles after each further failure, up to this number of seconds.
LONGEST_PAUSE = 60.0
_NO_ANSWER = -1
_REQUEST_TIMEOUT = 408
_TOO_MANY_REQUESTS = 429


def pause(seconds: float) -> None:
    """Wait between two requests."""
    time.sleep(seconds)


def _http_status(error: BaseException | None) -> int | None:
    """Return the HTTP status behind an error, which Runtime may have wrapped in its own errors."""
    while error is not None:
        if isinstance(error, RequestsApiError):
            return int(error.status_code)
        if isinstance(error, ConnectionError | TimeoutError):
            return _NO_ANSWER
        # Only an error that replaced another counts, not one that happened while it was handled.
        error = error.__cause__ or (error.__context__ if error.__suppress_context__ else None)
    return None


def is_rate_limit(error: BaseException) -> bool:
    """Tell whether the service turned a request away for coming too soon."""
    return _http_status(error) == _TOO_MANY_REQUESTS


def is_unanswered(error: BaseException) -> bool:
    """Tell whether a request may have been carried out although it failed."""
    status = _http_status(error)
    return status is not None and (status in (_NO_ANSWER, _REQUEST_TIMEOUT) or status >= 500)


def is_gone(error: BaseException) -> bool:
    """Tell whether the service does not have what was asked for."""
    return _http_status(error) in (404, 410)


def is_bad_request(error: BaseException) -> bool:
    """Tell whether the service turned a request away for what it holds."""
    return _http_status(error) in (400, 413, 422)


def is_transient(error: BaseException) -> bool:
    """Tell whether the same request may succeed later."""
    return is_unanswered(error) or is_rate_limit(error)


def retry(
    request: Callable[[], Answer],
    patience: float,
    when: Callable[[BaseException], bool] = is_transient,
) -> Answer:
    """Return `request()`. Retry errors that `when` accepts, pausing `patience` seconds in all."""
    waited, next_pause = 0.0, FIRST_PAUSE
    while True:
        try:
            return request()
        except Exception as error:
            if waited >= patience or not when(error):
                raise
            # The jitter keeps clients that failed together from retrying together.
            seconds = min(next_pause * random.SystemRandom().uniform(0.8, 1), patience - waited)
            logger.warning("A request failed (%s). Trying again in %.1f s.", error, seconds)
        pause(seconds)
        waited += seconds + 1e-9
        next_pause = min(2 * next_pause, LONGEST_PAUSE)
