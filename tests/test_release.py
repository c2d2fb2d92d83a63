"""Programs written for the first release still run. Its manual and its pin are read from git."""

import ast
import importlib
import inspect
import re
import subprocess

import pytest

from tests.test_docs import BLOCK, ROOT, run_blocks
from tests.test_public_api import attributes, config_lines, exports, is_record, signature

RELEASE = "9f979d7"


def git(*arguments):
    """Return git's output, or None if it fails or is not installed."""
    try:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, encoding="utf-8")
    except FileNotFoundError:
        return None
    return None if done.returncode else done.stdout


FILES = (git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs") or "").splitlines()
PAGES = {name: git("show", f"{RELEASE}:{name}") for name in FILES if name.endswith(".md")}
# The release's manual shows one wrong answer of the covariance form, which is now right.
CORRECTED = "cov[0, 2, 2] - 1 / 2) > 0.1", "cov[0, 2, 2] - 1 / 2) < 1e-6"
needs_history = pytest.mark.skipif(
    not PAGES, reason=f"needs git and a clone deep enough to hold the release, commit {RELEASE}"
)


@needs_history
@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if BLOCK.search(text)])
def test_the_released_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_blocks(PAGES[page].replace(*CORRECTED), f"{RELEASE}:{page}")


def parse(text):
    """Return a signature's places in order, its keywords, its defaults and its stars."""
    found = ast.parse(f"def f{text}: pass").body[0].args
    places = [argument.arg for argument in found.posonlyargs + found.args]
    keywords = {argument.arg for argument in found.args + found.kwonlyargs}
    defaults = dict.fromkeys(places) | dict(zip(places[::-1], found.defaults[::-1], strict=False))
    defaults |= {a.arg: x for a, x in zip(found.kwonlyargs, found.kw_defaults, strict=True)}
    stars = {star for star in ("vararg", "kwarg") if getattr(found, star)}
    return places, keywords, {name: x and ast.unparse(x) for name, x in defaults.items()}, stars


def accepts_the_same_calls(old, new):
    places, keywords, defaults, stars = parse(old)
    new_places, new_keywords, new_defaults, new_stars = parse(new)
    required = {name for name, default in new_defaults.items() if default is None}
    return (
        places == (new_places if "vararg" in stars else new_places[: len(places)])
        and keywords <= new_keywords
        and stars <= new_stars
        and required <= set(defaults)
        and all(new_defaults[name] == default for name, default in defaults.items() if default)
    )


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("(y, n=1, *, seed=None, **options)", True),
        ("(y=None, n=1, more=2, seed=None, *, last=3, **options)", True),
        ("(x, n=1, *, seed=None, **options)", False),
        ("(y, /, n=1, *, seed=None, **options)", False),
        ("(y, more=2, n=1, *, seed=None, **options)", False),
        ("(y, *, n=1, seed=None, **options)", False),
        ("(y, n, *, seed=None, **options)", False),
        ("(y, n=2, *, seed=None, **options)", False),
        ("(y, n=1, **options)", False),
        ("(y, n=1, *, seed=None, more, **options)", False),
        ("(y, n=1, *, seed=None)", False),
    ],
)
def test_signatures_may_only_gain_optional_arguments(new, accepted):
    assert accepts_the_same_calls("(y, n=1, *, seed=None, **options)", new) == accepted


def released_pin():
    """Return the lines about Python, and those about configs."""
    python, configs = git("show", f"{RELEASE}:tests/public_api.txt").split("\n[configs]\n")
    return [line for line in python.splitlines()[1:] if line], configs.splitlines()


def keeps_export(line, package):
    """Return what a line such as `class A(x) extends B` names, and whether the line holds."""
    pattern = r"(?:(\w+) (?!from ))?(\w+)(\(.*\))?(?: extends (\w+))?(?: from (.+))?"
    kind, name, arguments, base, home = re.fullmatch(pattern, line).groups()
    if name not in package.__all__:
        return None, False
    value = getattr(package, name)
    if home:
        return value, value is getattr(importlib.import_module(home), name, None)
    if base and base not in (cls.__name__ for cls in value.__mro__):
        return value, False
    if kind == "record" and not is_record(value):
        return value, False
    if not arguments:
        return value, True
    now = signature(value.__init__, method=True) if kind == "class" else signature(value)
    return value, accepts_the_same_calls(arguments, now)


def keeps_member(line, cls, held):
    """Whether a line such as `.name(x)` or `holds a, b` still describes the class."""
    if line.startswith("holds "):
        return set(line.removeprefix("holds ").split(", ")) <= set(held.get(cls, ()))
    name, arguments = re.fullmatch(r"\.(\w+)(\(.*\))?", line).groups()
    if not hasattr(cls, name) or callable(getattr(cls, name)) != bool(arguments):
        return False
    takes_self = inspect.isfunction(inspect.getattr_static(cls, name))
    return not arguments or accepts_the_same_calls(
        arguments, signature(getattr(cls, name), method=takes_self)
    )


@needs_history
def test_released_names_and_signatures_are_honoured():
    lines, broken = released_pin()[0], []
    # Only what was public then: the values of other parts were listed with their owners.
    names = set(re.findall(r"^(?:class|record) (\w+)", "\n".join(lines), re.MULTILINE))
    held = attributes({value for _, name, value in exports() if name in names})
    for line in lines:
        if line.startswith("["):
            package, is_kept = importlib.import_module(line[1:-1]), True
        elif not line.startswith(" "):
            owner, is_kept = keeps_export(line, package)
        else:
            is_kept = keeps_member(line.strip(), owner, held)
        if not is_kept:
            broken.append(line if line[0] != " " else f"{owner}: {line.strip()}")
    assert names
    assert broken == []


def config_entries(lines):
    """Return each config, key and `_target_` of the pin's outlines as a path."""
    entries = set()
    for line in lines:
        name, _, outline = line.partition(": ")
        path = [name]
        entries.add((name,))
        for word, mark in re.findall(r"([^=(), ]*)([=(),])", outline):
            if word:
                entries.add((*path, word))
            if mark == "=":
                path.append(word)
            elif mark == ")":
                path.pop()
    return entries


@needs_history
def test_released_configs_keep_their_keys_and_targets():
    released = config_entries(released_pin()[1])
    assert ("model/gaussian_hmm", "module", "emission", "covariance") in released
    assert released - config_entries(config_lines()) == set()
