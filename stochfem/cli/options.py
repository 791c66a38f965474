"""Remedies in the words of the command line, whose user cannot pass Python's arguments."""

import re

_SPELLINGS = (
    (r"\bmerge=True\b", "--merge"),
    (r"\bplane='(\w+)'", r"--plane \1"),
    (r"terms(?: or less energy)?, or use LU\b", "--terms, or use --method lu without that option"),
    (r"\b([Uu]se) LU or KarhunenLoeve\b", r"\1 --method lu or kl"),
    (r"\b([Uu]se) LU\b", r"\1 --method lu"),
    (r"Give fewer neighbors, or use Circulant or KarhunenLoeve", "Use --method circulant"),
    (r"KarhunenLoeve better, or Circulant on a box mesh", "--method kl or circulant better"),
    (r"LU or Circulant suits", "--method lu or circulant suits"),
    (r"Give a larger base or cutoff", "Give fewer cells in the file"),
    (r"Refine the mesh, or build the field on .*", "Give more cells in the file."),
    (r"Give noise, or refine the mesh if .*", "Keep one datum a cell, or give more cells in the file."),
    (r"Give noise, use a rougher kernel, .*", "Give a rougher kind in the file, such as 1."),
    (r"Give the field the mean .*", "Give ln K less its mean as the data, and its variance in the file."),
)


def as_options(message: str) -> str:
    """A message of the library, with the options that stand for its arguments."""
    for argument, option in _SPELLINGS:
        message = re.sub(argument, option, message)
    return message
