"""Matching the inputs that a field gives with those that a model needs."""

from collections.abc import Collection, Mapping

from stochfem import _checks
from stochfem._errors import InputError, warn
from stochfem._protocols import RandomField
from stochfem.fields.inputs import Inputs
from stochfem.uq.execution.realisations import Realisations, named


def refuse_missing(needed: Collection[str], realisation: Realisations) -> None:
    """Refuse a study in which the model needs an input that the field does not give."""
    given = named(realisation)
    missing = sorted(set(needed).difference(given))
    for name in missing:
        if isinstance(realisation, Mapping):
            spare = [other for other in given if other not in needed]
            remedy = f"{_checks.suggestion(name, spare)} The inputs are: {', '.join(given)}."
        else:
            remedy = f" Give Inputs(k=field, {'=..., '.join(missing)}=...) in place of the field."
        raise InputError(f"The model needs the input {name!r}, which is not given.{remedy}")


def warn_of_unused(names: Collection[str]) -> None:
    if names:
        listed = ", ".join(map(repr, names))
        warn(
            f"Nothing uses the input{'s' * (len(names) > 1)} {listed}, so the results do not depend on "
            f"{'them' if len(names) > 1 else 'it'}. Leave {'them' if len(names) > 1 else 'it'} out, "
            f"or put Parameter({next(iter(names))!r}) in the model; a form reads w.{next(iter(names))}."
        )


def input_columns(field: RandomField) -> dict[str, slice]:
    """The columns of ``xi`` that belong to each random input. A plain field is the input ``k``."""
    if not isinstance(field, Inputs):
        return {"k": slice(0, field.dimension)}
    return {name: columns for name, columns in field.slices.items() if columns.stop > columns.start}
