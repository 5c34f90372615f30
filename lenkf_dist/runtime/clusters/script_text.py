"""What a user's text may hold on its way into a batch script."""

import re
import shlex
import subprocess
from contextlib import suppress

from lenkf_dist.errors import InputError

# Nothing here means anything to a shell, or to the parser of a header line.
WORD = r"(?!-)[\w.,:@+=/-]+"


def check_form(name: str, value: str | None, pattern: str, form: str) -> None:
    if value is not None and not re.fullmatch(pattern, value):
        raise InputError(f"{name} must be {form}, not {value!r}")


def check_directive(line: str) -> None:
    """Anything else would become a shell line, or end the header early."""
    try:
        words = shlex.split(line, comments=True)
    except ValueError:
        words = []
    if line and not (line.isprintable() and words and words[0].startswith("-")):
        raise InputError(
            f"each of directives must be one line of options, such as '--constraint=avx2', without #SBATCH "
            f"or #PBS and with its quotes closed, not {line!r}"
        )


def check_prologue(lines: tuple[str, ...]) -> None:
    """It is shell code on purpose, but must leave the workers' command a command."""
    text = "\n".join(lines)
    if found := re.search(r"[\x00-\x08\x0b-\x1f]", text):
        raise InputError(f"prologue holds the character {found[0]!r}; write it in 'single quotes'")
    with suppress(OSError):  # no bash on this machine
        command = ["bash", "-O", "extglob", "-n"]  # parses, and runs nothing
        parsed = subprocess.run(command, input=f"{text}\nworkers\n", capture_output=True, text=True)
        if parsed.returncode or "here-document" in parsed.stderr:
            raise InputError(f"prologue is not valid shell code: {' '.join(parsed.stderr.split())}")
