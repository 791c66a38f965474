"""Remedies in the words of the command line, whose user cannot pass Python's arguments."""

import re

_SPELLINGS = (
    (r"\bmerge=True\b", "--merge"),
    (r"\bplane='(\w+)'", r"--plane \1"),
    (r"\b([Uu]se) LU or KarhunenLoeve\b", r"\1 --method lu or kl"),
    (r"\b([Uu]se) LU\b", r"\1 --method lu"),
)


def as_options(message: str) -> str:
    """A message of the library, with the options that stand for its arguments."""
    for argument, option in _SPELLINGS:
        message = re.sub(argument, option, message)
    return message
