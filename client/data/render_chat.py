"""Lays out chats with a model's template, as transformers' apply_chat_template does.

A template is a program from whoever made the model, so it runs here: in Jinja2's sandbox, in a
process of its own, with limits on memory and processor time. chat_template.cc is the other side.

Each line of standard input is a JSON request, and gets a line of JSON in reply. The first has
`templates` by name, the `tokens` that they may print, the time `now` and the `seconds` allowed.
Each later one has `messages`, and perhaps `tools` and `add_generation_prompt`. A reply has `text`,
or `refused` if the template does not take this chat, or `error` if it can take none.
"""

import json
import resource
import signal
import sys
from collections.abc import Callable
from datetime import datetime
from typing import Any, NoReturn

import jinja2
from jinja2 import exceptions, ext, nodes, parser, sandbox

MEMORY_BYTES = 1 << 30
# What each chat adds to the time that is left, and how much longer than its request it may get.
SECONDS_PER_CHAT, SECONDS_PER_BYTE = 0.02, 2e-6
MOST_GROWTH, FREE_CHARACTERS = 16, 1 << 16


class Generation(ext.Extension):
    """{% generation %} marks the assistant's words for training, and prints them unchanged."""

    tags = {"generation"}  # noqa: RUF012

    def parse(self, parser: parser.Parser) -> nodes.Node:
        line = next(parser.stream).lineno
        body = parser.parse_statements(("name:endgeneration",), drop_needle=True)
        return nodes.Scope(body, lineno=line)


def refuse(message: str) -> NoReturn:
    raise jinja2.TemplateError(message)


def to_json(
    value: object,
    ensure_ascii: bool = False,
    indent: int | None = None,
    separators: tuple[str, str] | None = None,
    sort_keys: bool = False,
) -> str:
    return json.dumps(
        value, ensure_ascii=ensure_ascii, indent=indent, separators=separators, sort_keys=sort_keys
    )


def load(setup: dict[str, Any]) -> Callable[[dict[str, Any], int], str]:
    environment = sandbox.ImmutableSandboxedEnvironment(
        loader=jinja2.DictLoader({}),
        trim_blocks=True,
        lstrip_blocks=True,
        extensions=[Generation, ext.loopcontrols],
    )
    environment.filters["tojson"] = to_json
    environment.globals["raise_exception"] = refuse
    environment.globals["strftime_now"] = datetime.fromtimestamp(setup["now"]).strftime
    templates = {name: environment.from_string(text) for name, text in setup["templates"].items()}
    defaults = setup["tokens"] | {"tools": None, "documents": None, "add_generation_prompt": False}

    def render(chat: dict[str, Any], most_characters: int) -> str:
        name = "tool_use" if "tools" in chat and "tool_use" in templates else "default"
        text = templates[name].render(defaults | chat)
        if len(text) > most_characters:
            raise MemoryError
        return text

    return render


def reply(key: str, text: str) -> None:
    line = json.dumps({key: text}, ensure_ascii=False) + "\n"
    sys.stdout.buffer.write(line.encode(errors="replace"))
    sys.stdout.buffer.flush()


def limit(kind: int, most: int) -> None:
    _, hard = resource.getrlimit(kind)
    most = most if hard == resource.RLIM_INFINITY else min(most, hard)
    resource.setrlimit(kind, (most, most))


def main() -> None:
    reply("text", "")  # Says that this Python has Jinja2.
    limit(resource.RLIMIT_AS, MEMORY_BYTES)
    limit(resource.RLIMIT_FSIZE, 0)
    limit(resource.RLIMIT_CORE, 0)
    setup = json.loads(sys.stdin.buffer.readline())
    # SIGPROF ends the process, even inside one long operation that Python would not interrupt.
    signal.setitimer(signal.ITIMER_PROF, setup["seconds"])
    try:
        render = load(setup)
    except Exception as error:
        reply("error", f"{type(error).__name__}: {error}")
        return
    reply("text", "")
    for line in sys.stdin.buffer:
        left = min(signal.getitimer(signal.ITIMER_PROF)[0], setup["seconds"])
        signal.setitimer(signal.ITIMER_PROF, left + SECONDS_PER_CHAT + SECONDS_PER_BYTE * len(line))
        try:
            reply("text", render(json.loads(line), FREE_CHARACTERS + MOST_GROWTH * len(line)))
        except MemoryError:
            reply("error", "it passes its limit of memory or of output")
        except exceptions.SecurityError as error:
            reply("error", f"it leaves the sandbox: {error}")
        except Exception as error:
            reply("refused", str(error))


if __name__ == "__main__":
    main()
