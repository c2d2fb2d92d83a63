"""File and column names as they were typed, in the grammar of Hydra's overrides."""

import re

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from torchssm.training._config import CONFIGS

_ESCAPE = re.compile(r"\\[\\()\[\]{}:=, \t$]")
_SHARE = re.compile(r"(^|[\[,])\\\\[^\\]")  # as in \\server\share
_REFERENCE = re.compile(r"(\\?)\$\{(?=([\w.]*)(:?))")
_ITEM = re.compile(r"""\s*("[^"]*"|'[^']*'|[^,]+)\s*""")
_SWEEP = {"-m", "--multirun"}


def as_overrides(arguments: list[str]) -> list[str]:
    """Quote the names that Hydra would refuse or change, such as `Größe (cm)` and `${a}`."""
    roots = {"", *yaml.safe_load((CONFIGS / "train.yaml").read_text("utf-8")), "baseline"}
    roots |= {path.name for path in CONFIGS.iterdir() if path.is_dir()}
    roots |= {re.split(r"[.=]", argument.lstrip("+"))[0] for argument in arguments}
    return [_quoted(argument, roots, bool(_SWEEP & set(arguments))) for argument in arguments]


def _quoted(argument: str, roots: set[str], is_sweep: bool) -> str:
    key, _, typed = argument.partition("=")
    is_list = typed.startswith("[")
    if not key.lstrip("+").startswith(("data.", "output_dir")) or (is_list and typed[-1] != "]"):
        return argument
    value = _with_literal_dollars(typed, roots) if "data." in key else typed
    if value == typed and not _loses_backslashes(typed) and _parses(argument):
        return argument
    names = [value]
    if is_list or is_sweep:
        names = [name.strip() for name in _ITEM.findall(value[1:-1] if is_list else value)]
    joined = ",".join(map(_in_quotes, names))
    quoted = f"{key}=[{joined}]" if is_list else f"{key}={joined}"
    return quoted if _parses(quoted) else argument  # Hydra's own message then fits


def _with_literal_dollars(value: str, roots: set[str]) -> str:
    """Escape each `${` that starts no key and no resolver, or that the user escaped."""

    def escaped(match: re.Match[str]) -> str:
        refers = match[3] or (match[2] and match[2].split(".")[0] in roots)
        return match[0] if refers and not match[1] else r"\${"

    return _REFERENCE.sub(escaped, value)


def _loses_backslashes(value: str) -> bool:
    """Tell a Windows path from a value in which every backslash is one of Hydra's escapes."""
    return bool(_SHARE.search(value)) or "\\" in _ESCAPE.sub("", value)


def _in_quotes(name: str) -> str:
    if name.startswith(("'", '"')):
        return name
    # Within quotes, backslashes count only where a quote follows.
    return '"' + re.sub(r'(\\*)("|$)', lambda m: 2 * m[1] + (m[2] and r"\""), name) + '"'


def _parses(argument: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([argument])
    except HydraException:
        return False
    return True
