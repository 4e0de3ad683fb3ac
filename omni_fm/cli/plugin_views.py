"""Format the results of the commands under ``omni-fm plugins``, as lines of text."""

import json
import shlex
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from omni_fm.cli.printing import Results

_LINE_WIDTH = 100
_RESULT_WIDTH = 8  # of the column that says whether a check passed

# How the overrides of a command choose a plugin of each kind, and set one of its options.
_USAGE_OF_KIND = {
    "source": "source.name={name} source.KEY=VALUE",
    "encoder": "model.name={name} model.KEY=VALUE",
    "objective": "objective.name={name} objective.KEY=VALUE",
    "task": "task.name={name} task.KEY=VALUE",
    "adapter": "adapter.name={name} adapter.KEY=VALUE",
    "baseline": "baselines.name={name} baselines.KEY=VALUE",
    "detector": "omni-fm detect {name} ... KEY=VALUE",
}


def show_lines(plugins: Sequence[Results]) -> Iterator[str]:
    """Describe each plugin that ``describe_plugins`` returned, with its options."""
    for number, plugin in enumerate(plugins):
        if number > 0:
            yield ""
        yield from _plugin_lines(plugin)


def _plugin_lines(plugin: Results) -> Iterator[str]:
    name = plugin["name"]
    package = f"{plugin['package']} {plugin['version']}".strip()
    yield f"{plugin['kind']} {name}, from the package {package} (module {plugin['plugin']})"
    yield from textwrap.wrap(plugin["summary"], _LINE_WIDTH)
    yield ""
    usage = _USAGE_OF_KIND[plugin["kind"]].format(name=name)
    yield from _option_lines(f"Options ({usage})", plugin["options"])
    if plugin["tiny"]:
        yield ""
        yield "The tiny preset (model.preset=tiny) sets:"
        for key, value in plugin["tiny"].items():
            yield f"  {key}={_value_text(value)}"
    if plugin["importer_options"] is not None:
        yield ""
        title = f"Options of its importer (omni-fm import {name} ... KEY=VALUE)"
        yield from _option_lines(title, plugin["importer_options"])


def _option_lines(title: str, options: Sequence[Results]) -> Iterator[str]:
    if not options:
        yield f"{title}: none"
        return
    yield f"{title}:"
    for option in options:
        line = f"  {option['key']}: {option['type']}"
        if option["required"]:
            line += "; required"
        elif not _is_filled_section(option):
            line += f"; default {_value_text(option['default'])}"
        yield line
        indent = "      "
        yield from textwrap.wrap(
            option["description"] or "",
            _LINE_WIDTH,
            initial_indent=indent,
            subsequent_indent=indent,
            break_on_hyphens=False,
        )


def _is_filled_section(option: Results) -> bool:
    """Tell whether an option is a group of further options, whose lines show its defaults."""
    return option["type"].startswith("section") and isinstance(option["default"], dict)


def _value_text(value: object) -> str:
    """Write a value as JSON, which an override accepts too."""
    return json.dumps(value, ensure_ascii=False)


def new_plugin_lines(files: Sequence[str], name: str, out: Path) -> Iterator[str]:
    """List the files of a new plugin package, and give the commands that install and check it."""
    for file in files:
        yield f"Wrote {out / file}"
    yield f"Next: pip install -e {shlex.quote(str(out.absolute()))} && omni-fm plugins check {name}"


def check_lines(rows: Sequence[Results]) -> Iterator[str]:
    """List the result of each check, and count them. A repeated message is printed only once."""
    printed_messages: set[str] = set()
    for row in rows:
        line = f"{row['result']:<{_RESULT_WIDTH}} {row['check']}"
        message = row["message"]
        if message in printed_messages:
            yield f"{line} (as above)"
            continue
        yield line
        if message:
            yield f"{'':<{_RESULT_WIDTH}} {message}"
            printed_messages.add(message)
    counts = Counter(row["result"] for row in rows)
    yield ", ".join(f"{count} {result}" for result, count in counts.most_common())
