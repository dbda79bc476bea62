"""Explains what a broker refused, in the same words for every protocol."""

import re
import ssl

from yarl import URL

from disco_agents.drivers.health import Trouble

_LONGEST_REASON = 300
_MOST_CAUSES = 8  # The AMQP library can make an error its own cause.
# X509_V_ERR_INVALID_CA, and the codes that only the strict checks of Python 3.13 and later give.
_MALFORMED_CERTIFICATE = range(79, 95)


def quoted(reason: object, url: URL) -> str:
    """The broker's own words, made fit for a log, and the same at each attempt."""
    text = re.sub(r"(?<=\.inbox\.)[0-9a-f]{16}|(?<=amq\.gen-)[\w-]+", "*", str(reason))
    if url.password and url.password != url.user:
        text = text.replace(url.password, "***")
    text = "".join(each if each.isprintable() else " " for each in text[:_LONGEST_REASON])
    return f'"{text.strip(" .")}"'


def is_limit(reason: object) -> bool:
    return bool(re.search(r"\blimit\b.*\b(reached|exceeded)|reached the maximum", str(reason)))


def refused(broker: str, reason: object, url: URL) -> Trouble:
    remedy = (
        "Raise that limit, or end other use of it: see rabbitmqctl list_vhost_limits and list_user_limits."
        if is_limit(reason)
        else "Read the broker's log."
    )
    return Trouble("broker", f"{broker} refuses: {quoted(reason, url)}.", remedy)


def blocked(broker: str) -> Trouble:
    cause = f"{broker} takes no messages: it has a memory or disk alarm."
    return Trouble("broker", cause, "Free memory or disk space there, or raise its limits.")


def tls_failure(server: str, error: BaseException | None, check: str = "broker") -> Trouble | None:
    """If TLS is among the causes of `error`."""
    for _ in range(_MOST_CAUSES):
        if error and not isinstance(error, ssl.SSLError):
            error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    if not isinstance(error, ssl.SSLError):
        return None
    remedy = "Check the files under messenger.tls, and that the port is the broker's TLS port."
    if getattr(error, "verify_code", None) in _MALFORMED_CERTIFICATE:
        remedy = "Make the certificates again with the commands in docs/brokers.md, which add what they lack."
    reason = getattr(error, "verify_message", None) or error.reason
    return Trouble(check, f"{server} could not be reached over TLS ({reason}).", remedy)
