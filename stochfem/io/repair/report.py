"""What reading changed or noticed."""

from dataclasses import dataclass, field


@dataclass
class Report:
    """``notes`` are kept with the mesh. Those that change its meaning are ``warnings`` as well."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, sentence: str, *, warn: bool = False) -> None:
        self.notes.append(sentence)
        if warn:
            self.warnings.append(sentence)


def counted(count: int, noun: str) -> str:
    """As in ``1 cell`` and ``1,200 cells``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: list[str], most: int = 8) -> str:
    """The first few names, in quotes."""
    return ", ".join(map(repr, names[:most])) + (f" and {len(names) - most:,} more" if names[most:] else "")
