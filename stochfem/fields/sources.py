"""What the arguments of ``Inputs`` stand for, once they are checked."""

import graphlib
import itertools
import reprlib
from collections.abc import Callable, Collection, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stochfem import _checks
from stochfem._arrays import as_array, is_labelled
from stochfem._errors import InputError, warn
from stochfem._protocols import RandomField
from stochfem._types import Array
from stochfem.fields.derived import Derived, argument_names
from stochfem.fields.distributions import Quantiles, SciPyDistribution, is_distribution
from stochfem.kernels import Kernel
from stochfem.mesh import Mesh, same_mesh

Input: TypeAlias = RandomField | SciPyDistribution | Callable[..., ArrayLike] | ArrayLike
Source: TypeAlias = RandomField | Derived | Array


def warn_of_labels(inputs: Mapping[str, Input]) -> None:
    """Constants become arrays, each in its own order, so a derived input would pair them by position."""
    labels = {name: list(value.index) for name, value in inputs.items() if is_labelled(value)}  # type: ignore[union-attr,arg-type]
    for first, second in itertools.combinations(labels, 2):
        if labels[first] != labels[second] and set(labels[first]) == set(labels[second]):
            warn(
                f"The inputs {first!r} and {second!r} have the same labels in other orders, and pair by "
                f"position. Give {second}.loc[{first}.index], or say that position is meant with .to_numpy()."
            )


def source_of(name: str, value: Input, known: Collection[str]) -> Source:
    """The input as a field, a function of the inputs in ``known``, or a constant."""
    if isinstance(value, Derived | RandomField):
        return value
    if is_distribution(value):
        return Quantiles(name, value)
    if hasattr(value, "rvs"):
        raise InputError(
            f"The distribution of {name!r} has no quantile function, as no multivariate one has. "
            "Derive correlated inputs from independent ones: z=scipy.stats.norm([0, 0]), x=lambda z: L @ z."
        )
    if isinstance(value, Kernel):
        raise InputError(f"The input {name!r} is a kernel. Build a field from it, as in LU(mesh, kernel).")
    if callable(value):
        return Derived(name, value, argument_names(name, value, known))
    array = as_array(f"The input {name!r}", value)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"The input {name!r} must be a random field, a SciPy distribution, a function of other inputs "
            f"or a constant, got {reprlib.repr(value)}."
        )
    finite = _checks.finite(name, array)
    return np.array(finite if array.dtype.kind == "f" else array)


def in_order_of_use(sources: Mapping[str, Source]) -> dict[str, Derived]:
    """The derived inputs, each after those that it takes."""
    derived = {name: one for name, one in sources.items() if isinstance(one, Derived)}
    sorter = graphlib.TopologicalSorter({name: one.arguments for name, one in derived.items()})
    try:
        order = list(sorter.static_order())
    except graphlib.CycleError as error:
        circle = " needs ".join(map(repr, reversed(error.args[1])))
        raise InputError(f"The derived inputs form a circle: {circle}. Give one of them directly.") from None
    return {name: derived[name] for name in order if name in derived}


def has_mesh(field: RandomField) -> bool:
    """Whether the field lives on a mesh, as a distribution does not."""
    return isinstance(getattr(field, "mesh", None), Mesh)


def common_mesh(fields: Mapping[str, RandomField]) -> Mesh | None:
    """The mesh on which all fields lie, if any has one."""
    meshes = {name: field.mesh for name, field in fields.items() if has_mesh(field)}
    first = next(iter(meshes), "")
    for name, mesh in meshes.items():
        if not same_mesh(mesh, meshes[first]):
            raise InputError(
                f"The inputs {first!r} and {name!r} are on different meshes, of {len(meshes[first].cells):,} "
                f"and {len(mesh.cells):,} cells. Build all fields on one mesh."
            )
    return meshes.get(first)
