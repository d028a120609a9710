"""A service law's parameters by the keys of a scenario, for gradients in one of them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue._model.parameters import Parameter, is_traced, suggest
from jaxqueue._model.service.families import Exponential, Gamma, Hyperexponential, Normal
from jaxqueue._model.service.law import Service, as_parameter, gap_parameters, parameter_names, require_valid
from jaxqueue._model.service.scipy_law import SciPyLaw


def parameter(service: Service, key: str) -> Parameter:
    """Returns the number that `key` names: a scenario's key, a subclass's field, or an entry as "rates.0"."""
    arguments, name, index = _find(service, key)
    return arguments[name] if index is None else arguments[name][index]


def with_parameter(service: Service, key: str, value: Any) -> Service:
    """Returns the law with `key` set to a value that may be traced, and the keys that go with it held.

    A gamma's `mean` and `sd` hold each other. Its `shape` holds the rate, and so the scale, and those hold
    the shape. A change to one of a hyperexponential's probabilities is taken from the others in proportion.
    """
    arguments, name, index = _find(service, key)
    if index is not None:
        old = arguments[name]
        if isinstance(service, Hyperexponential) and name == "probabilities" and old.size > 1:
            old = old * (1 - value) / (old.sum() - old[index])
        value = (jnp if is_traced(old, value) else np).where(np.arange(old.size) == index, value, old)
    if not service._is_numerical:
        return type(service)(**arguments | {name: value})
    # A subclass's constructor need not take its fields.
    law = eqx.tree_at(lambda law: getattr(law, name), service, as_parameter(name, value))
    require_valid(law)
    return law


def require_pathwise(service: Service, key: str) -> None:
    """Refuses a parameter in which simulated paths have no derivative, so that the gradient would be NaN."""
    _find(service, key)
    if service._is_numerical and parameter(gap_parameters(service), key):
        raise ValueError(
            f"{type(service).__name__} has a gap in its support, and {key} moves probability across it. So "
            "service times jump, and have no pathwise gradient in it. Use solve, or close the gap."
        )


def _argument_sets(law: Any) -> list[dict[str, Parameter]]:
    """Returns each set of keys that describes the law, with its values."""
    if isinstance(law, SciPyLaw):
        return []
    fields = {name: getattr(law, name) for name in parameter_names(law)}
    if isinstance(law, Exponential):
        return [fields, {"mean": law.mean}]
    if isinstance(law, Gamma):
        moments = {"mean": law.mean, "sd": law.shape**0.5 / law.rate}
        return [fields, {"shape": law.shape, "scale": 1 / law.rate}, moments]
    if isinstance(law, Normal):
        return [{"mean": law.mu, "sd": law.sd}, fields]
    if isinstance(law, Hyperexponential):
        return [fields, {"probabilities": law.probabilities, "means": 1 / law.rates}]
    return [fields]


def _find(law: Service, key: str) -> tuple[dict[str, Parameter], str, int | None]:
    """Returns the set of keys that holds `key`, its name there, and its index if it is an entry of a list."""
    name, dot, index = key.partition(".")
    valid: dict[str, str] = {}
    for arguments in _argument_sets(law):
        for other, value in arguments.items():
            if isinstance(value, np.ndarray | np.generic | jax.Array) and value.ndim < 2:
                valid[other] = f"{other}.0 to {other}.{value.size - 1}" if value.ndim else other
                if other == name and not (value.ndim or dot):
                    return arguments, name, None
                if other == name and value.ndim and index.isdecimal() and int(index) < value.size:
                    return arguments, name, int(index)
    if not valid:
        raise ValueError(
            f"This service law has no parameters, so none called {key!r}. For gradients, give one of "
            "jaxqueue's families or a subclass of Service with fields."
        )
    hint = "" if name in valid else suggest(key, valid)
    raise ValueError(
        f"{type(law).__name__} service has no parameter {key!r}.{hint} It has {', '.join(valid.values())}."
    )
