"""`disco bus`: a look at what the nodes tell each other."""

import json
import logging
import os
import signal
import sys
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from disco_agents.cli.errors import UserError
from disco_agents.cli.tables import plain

if TYPE_CHECKING:
    from disco_agents.schemas.config import Config

app = typer.Typer(help="Look at the message bus, and make keys for it.", no_args_is_help=True)

_CONNECT_TIMEOUT = 6.0


@app.command()
def snoop(
    config: Annotated[
        Path, typer.Option("--config", envvar="DISCO_CONFIG", metavar="FILE", help="A node's configuration.")
    ],
    topic: Annotated[str, typer.Argument(help="A pattern: * is one word, # any number of them.")] = "#",
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")] = False,
) -> None:
    """Print the messages on a node's broker until interrupted."""
    import asyncio

    from disco_agents.messenger.driver import BusError
    from disco_agents.messenger.topics import check_topic
    from disco_agents.schemas.config import load_config

    try:
        check_topic(topic, wildcards=True)
        asyncio.run(_snoop(load_config(config), topic, as_json))
    except BusError as error:
        raise UserError(str(error), 2) from None


@app.command()
def keygen(file: Annotated[Path, typer.Argument(help="Where the private key goes.")]) -> None:
    """Make an area's signing key, and print its public half."""
    from disco_agents.schemas.signing import MISSING_LIBRARY, public_text

    try:
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
        from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
    except ImportError:
        raise UserError(MISSING_LIBRARY) from None
    key = Ed25519PrivateKey.generate()
    try:
        with open(file, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as output:
            output.write(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    except OSError as error:
        raise UserError(f"Cannot make {file}: {error.strerror}. Name a new file.", 2) from None
    print(public_text(key))


async def _snoop(config: "Config", pattern: str, as_json: bool) -> None:
    import asyncio

    from disco_agents.messenger.plugins import load_driver
    from disco_agents.messenger.topics import matches
    from disco_agents.messenger.wire import describe

    if config.messenger.driver == "memory":
        raise UserError("The memory driver's bus exists only inside its node. Use a broker to snoop.", 2)
    loop, ready, done = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()

    def show(topic: str, raw: bytes) -> None:
        message = {"time": datetime.now().astimezone().isoformat(timespec="milliseconds")} | describe(
            topic, raw
        )
        if matches(pattern, topic) or matches(pattern, message["topic"]):
            try:
                print(json.dumps(message) if as_json else _line(message), flush=True)
            except BrokenPipeError:
                # The reader has had enough. Python would complain again when it flushes at exit.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                done.set()

    # Without its federation settings the driver leaves the node's links alone.
    messenger = config.messenger.model_copy(update={"federation": None})
    driver = load_driver(config.model_copy(update={"messenger": messenger}))
    # A relayed message has its own topic inside, where the broker cannot filter.
    driver.subscribe("#" if config.messenger.federation else pattern)
    # A failure to connect is told once, below. Later trouble is the driver's to tell.
    logging.disable(logging.WARNING)
    await driver.start(show, ready.set)
    try:
        deadline = loop.time() + _CONNECT_TIMEOUT
        while not ready.is_set():
            if driver.problem or loop.time() > deadline:
                raise UserError(driver.problem or "The broker does not answer. Check messenger.url.")
            await asyncio.sleep(0.02)
        logging.disable(logging.NOTSET)
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, done.set)
        print(f"Listening for {pattern}. Press Ctrl-C to stop.", file=sys.stderr)
        await done.wait()
    finally:
        await driver.stop()


def _line(message: dict[str, Any]) -> str:
    words = [message["time"][11:23], message["topic"]]
    if "error" in message:
        words.append(f"unreadable, {message['bytes']} bytes: {message['error']}")
    else:
        words += [message["kind"], f"from {message['area']}"]
        words += [f"{key} {message[key]}" for key in ("to", "via") if key in message]
        words.append(json.dumps(message["body"], ensure_ascii=False))
    return plain("  ".join(words))
