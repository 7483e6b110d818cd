"""Reads a job file's YAML with every value as text, so that `NO` stays Norway and `007` keeps its zeros."""

import io
import re
from pathlib import Path
from typing import Any

import yaml

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats.text import marked_encoding
from panpriv_beam.variables import VARIABLE

_MAX_VALUES = 2_000_000


class _TextLoader(yaml.BaseLoader):
    def __init__(self, stream: Any) -> None:
        super().__init__(stream)
        self._sizes: dict[int, int] = {}

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        result = super().construct_object(node, deep)
        if not isinstance(node, yaml.ScalarNode):  # Aliases can make a small file stand for a huge one.
            children = node.value if isinstance(node, yaml.SequenceNode) else [value for _, value in node.value]
            self._sizes[id(node)] = sum(self._sizes.get(id(child), 1) for child in children) + 1
            if self._sizes[id(node)] > _MAX_VALUES:
                raise PanprivError(f"It holds more than {_MAX_VALUES:,} values. Shorten its lists.")
        return result

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        own: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        seen = set()
        for key_node, value_node in node.value:
            key, value, line = (
                self.construct_object(key_node),
                self.construct_object(value_node),
                key_node.start_mark.line,
            )
            if not isinstance(key, str):
                raise PanprivError(f"Line {line + 1}: a setting's name must be text.")
            if key in seen:
                raise PanprivError(f"Line {line + 1}: the setting {key!r} is repeated. Keep one.")
            seen.add(key)
            if key == "<<" and isinstance(value, dict):
                inherited = value
            else:
                is_plain = getattr(value_node, "style", "") is None
                own[key] = None if is_plain and value in ("", "~", "null") else value
        return inherited | own


def read(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(limits.JOB_FILE_BYTES + 1)
        if len(data) > limits.JOB_FILE_BYTES:
            raise PanprivError(f"It is larger than {limits.JOB_FILE_BYTES:,} bytes. Is it really the job file?")
        text = data.decode(marked_encoding(data) or "utf-8").rstrip("\x1a\0")
        # Word processors and web pages leave these behind, and YAML would take them for part of a value.
        text = re.sub(r"(?m)[ \t\xa0]+(?=\r?$)", "", text).replace(":\xa0", ": ").replace(":\t", ": ")
        if curly := re.search(r"(?m)^[^#\n]*?(?:[:,-] |\[)[“”‘’„]", text):
            raise PanprivError(f"Line {text.count(chr(10), 0, curly.end()) + 1} has curly quotes. Use straight ones.")
        text = re.sub(r"(?m)^secret: *\[.*|\bregistry_auth: .*", _with_quoted_variables, text)
        return parsed(text)
    except OSError as error:
        raise PanprivError(f"It cannot be read: {error.strerror}.") from None
    except UnicodeError:
        raise PanprivError("It is not UTF-8 text. Save it as UTF-8.") from None
    except RecursionError:
        raise PanprivError("It is nested too deeply to be a job file.") from None
    except yaml.YAMLError as error:  # Its own message quotes the line, which may hold a secret.
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "a control character")
        where = f" at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        raise PanprivError(f"It is not valid YAML{where}: {problem}. Indent with spaces; quote odd text.") from None


def parsed(text: str) -> Any:
    return yaml.load(io.StringIO(text), _TextLoader)


def _with_quoted_variables(line: re.Match[str]) -> str:
    """Inside [ ] or { }, YAML takes the brace of ${NAME} for its own."""
    return re.sub(r"(?<=[\[, ])(?:[\w.@-]+:)?" + VARIABLE.pattern + r"(?= *[,\]}])", r'"\g<0>"', line[0])


def typed(value: Any) -> Any:
    """Reads text as the number or truth value that it spells, for settings that are never text."""
    if isinstance(value, list):
        return [typed(item) for item in value]
    if isinstance(value, dict):
        return {name: typed(item) for name, item in value.items()}
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    if word in ("true", "yes", "on", "false", "no", "off"):
        return word in ("true", "yes", "on")
    for kind in (int, float):
        try:
            return kind(word)
        except ValueError:
            pass
    return value
